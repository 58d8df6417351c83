package middleware

import (
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/internal/returnurl"
)

// A Manager loads, gates, starts and ends sessions. It is safe for concurrent use. It keeps no
// goroutine between calls, and does not need to be closed.
type Manager struct {
	hiddenParts

	cfg         Config // with its defaults filled in
	backend     backend.Backend
	sessions    *lifecycle.Sessions
	cookies     *cookie.Jar
	devices     *dbsc.Binder
	crossOrigin *http.CrossOriginProtection
	site        *returnurl.Site
	loginPage   *returnurl.LoginPage
	log         *failurelog.Log
}

// New returns a Manager, or an error that names the setting that is wrong.
func New(cfg Config) (*Manager, error) {
	cfg.setDefaults()
	m := &Manager{cfg: cfg, log: failurelog.New(cfg.Logger)}

	// The error of each step begins with the name of a setting.
	for _, step := range []func() error{m.cfg.check, m.setUpURLs, m.setUpCookies, m.setUpSessions} {
		if err := step(); err != nil {
			return nil, fmt.Errorf("sessiongate: Config.%w", err)
		}
	}

	m.hiddenParts = m.hideParts()
	return m, nil
}

// setUpURLs prepares all that depends on the application's address.
func (m *Manager) setUpURLs() (err error) {
	m.site, err = returnurl.NewSite(m.cfg.BaseURL, m.cfg.AllowedReturnURLs)
	if err != nil {
		return err
	}

	m.loginPage, err = returnurl.NewLoginPage(m.cfg.LoginURL, m.cfg.DefaultReturnTo, m.site)
	if err != nil {
		return err
	}

	m.crossOrigin, err = m.cfg.crossOriginProtection(m.site.BaseOrigin())
	return err
}

func (m *Manager) setUpCookies() (err error) {
	settings := cookie.Settings{
		Name:        m.cfg.CookieName,
		Domain:      m.cfg.CookieDomain,
		Path:        m.cfg.CookiePath,
		SameSite:    m.cfg.CookieSameSite,
		Insecure:    m.cfg.InsecureCookie,
		Partitioned: m.cfg.PartitionedCookie,
	}

	m.cookies, err = cookie.NewJar(settings, m.cfg.Secrets)
	if err != nil {
		return fmt.Errorf("Secrets: %w", err)
	}
	return nil
}

// setUpSessions connects the Manager to its store, or to Kratos.
func (m *Manager) setUpSessions() (err error) {
	m.sessions = lifecycle.New(lifecycle.Config{
		Store: m.cfg.Store,
		Usual: reserved.Lifetime{
			Lifespan:        m.cfg.Lifespan,
			IdleTimeout:     m.cfg.IdleTimeout,
			TransientCookie: m.cfg.TransientCookie,
		},
		MaxSessions:        m.cfg.MaxSessions,
		SecondFactorWithin: m.cfg.SecondFactorWithin,
		TrustBrowserFor:    m.cfg.TrustBrowserFor,
		OnEvent:            m.listener(),
		Log:                m.log,
	})

	m.devices, err = dbsc.New(m.cfg.DeviceBindingPath, m.site.Public, m.cfg.Secrets, m.sessions, m.cookies)
	if err != nil {
		return fmt.Errorf("DeviceBindingPath: %w", err)
	}

	if remote := backend.RemoteOf(&m.cfg); remote != nil {
		m.backend = remote.Backend(m.sessions)
		return nil
	}

	m.backend, err = backend.Own(m.sessions, m.cookies)
	return err
}
