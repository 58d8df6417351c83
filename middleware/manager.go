// Package middleware finds a session in a request, loads it into the context, and
// gates routes on its being active, on its assurance level, and on how recently the
// user authenticated.
//
// The application checks passwords and second factors, and then calls
// [Manager.Login] or [Manager.Reauthenticate]. A refused browser is sent to the login
// page, which learns from [Manager.LoginIntent] what to ask for. A refused API client
// gets Ory's error JSON.
//
// The package imports store and no implementation of it, so an application links only
// the store that it uses.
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

// Manager loads, gates, starts and ends sessions. It is safe for concurrent use,
// keeps no goroutine between calls, and needs no closing.
type Manager struct {
	hiddenParts

	cfg         Config // with its defaults
	backend     backend.Backend
	sessions    *lifecycle.Sessions
	cookies     *cookie.Jar
	devices     *dbsc.Binder
	crossOrigin *http.CrossOriginProtection
	site        *returnurl.Site
	loginPage   *returnurl.LoginPage
	log         *failurelog.Log
}

// New returns a Manager, or an error that names the bad setting.
func New(cfg Config) (*Manager, error) {
	cfg.setDefaults()
	m := &Manager{cfg: cfg, log: failurelog.New(cfg.Logger)}
	if err := m.assemble(); err != nil {
		return nil, fmt.Errorf("sessiongate: Config.%w", err)
	}
	m.hiddenParts = m.hideParts()
	return m, nil
}

// assemble gives each part the settings that it needs. Its errors begin with a setting's name.
func (m *Manager) assemble() (err error) {
	cfg := &m.cfg
	if err = cfg.check(); err != nil {
		return err
	}
	if m.site, err = returnurl.NewSite(cfg.BaseURL, cfg.AllowedReturnURLs); err != nil {
		return err
	}
	if m.loginPage, err = returnurl.NewLoginPage(cfg.LoginURL, cfg.DefaultReturnTo, m.site); err != nil {
		return err
	}
	if m.crossOrigin, err = cfg.crossOriginProtection(m.site.BaseOrigin()); err != nil {
		return err
	}
	m.cookies, err = cookie.NewJar(cookie.Settings{
		Name: cfg.CookieName, Domain: cfg.CookieDomain, Path: cfg.CookiePath, SameSite: cfg.CookieSameSite,
		Insecure: cfg.InsecureCookie, Partitioned: cfg.PartitionedCookie,
	}, cfg.Secrets)
	if err != nil {
		return fmt.Errorf("Secrets: %w", err)
	}
	m.sessions = lifecycle.New(lifecycle.Config{
		Store: cfg.Store, MaxSessions: cfg.MaxSessions, OnEvent: cfg.listener(), Log: m.log,
		Usual: reserved.Lifetime{Lifespan: cfg.Lifespan, IdleTimeout: cfg.IdleTimeout, TransientCookie: cfg.TransientCookie},
	})
	if m.devices, err = dbsc.New(cfg.DeviceBindingPath, m.site.Public, cfg.Secrets, m.sessions, m.cookies); err != nil {
		return fmt.Errorf("DeviceBindingPath: %w", err)
	}
	m.backend, err = backend.For(cfg.Store, m.sessions, m.cookies)
	return err
}
