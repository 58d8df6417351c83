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
	"sync/atomic"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/hooks"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/internal/terms"
	"github.com/sessiongate/sessiongate/store"
)

// Manager loads, gates, starts and ends sessions. It is safe for concurrent use,
// keeps no goroutine between calls, and needs no closing.
type Manager struct {
	hookHolder

	identifier identifier // whose request is it?
	judge      judge      // may it pass?
	refuser    refuser    // what is it told if not?
	sessions   *lifecycle.Sessions
	cookies    browserCookies
	login      *returnurl.LoginPage

	allowCaching bool
	usesValues   atomic.Bool // NewValue has been called
	lifetime     func(*http.Request, store.Identity, Lifetime) Lifetime
	clientIP     func(*http.Request) string
	errorHandler func(http.ResponseWriter, *http.Request, *Refusal)
}

// New returns a Manager, or an error that names the bad setting.
func New(cfg Config) (*Manager, error) {
	cfg.setDefaults()
	m, err := assemble(cfg)
	if err != nil {
		return nil, fmt.Errorf("sessiongate: Config.%w", err)
	}
	return m, nil
}

// assemble gives each part the settings that it needs. Its errors begin with a setting's name.
func assemble(cfg Config) (*Manager, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	site, err := returnurl.NewSite(cfg.BaseURL, cfg.AllowedReturnURLs)
	if err != nil {
		return nil, err
	}
	login, err := returnurl.NewLoginPage(cfg.LoginURL, cfg.DefaultReturnTo, site)
	if err != nil {
		return nil, err
	}
	cookies, err := cookie.NewJar(cookie.Settings{
		Name: cfg.CookieName, Domain: cfg.CookieDomain, Path: cfg.CookiePath, SameSite: cfg.CookieSameSite,
		Insecure: cfg.InsecureCookie, Partitioned: cfg.PartitionedCookie,
	}, cfg.Secrets)
	if err != nil {
		return nil, fmt.Errorf("Secrets: %w", err)
	}
	crossOrigin, err := cfg.crossOriginProtection(site.BaseOrigin())
	if err != nil {
		return nil, err
	}
	sessions := lifecycle.New(lifecycle.Config{
		Store: cfg.Store, MaxSessions: cfg.MaxSessions,
		Usual:   terms.Lifetime{Lifespan: cfg.Lifespan, IdleTimeout: cfg.IdleTimeout, TransientCookie: cfg.TransientCookie},
		OnEvent: observer(cfg.OnEvent).forLifecycle(), Logger: cfg.Logger,
	})
	devices, err := dbsc.New(site.Prefix(), cfg.DeviceBindingPath, cfg.Secrets, sessions, cookies)
	if err != nil {
		return nil, fmt.Errorf("DeviceBindingPath: %w", err)
	}
	remote, isRemote := cfg.Store.(hooks.Remote)
	cookieMention := cfg.CookieName
	if isRemote {
		cookieMention = remote.CookieMention()
	}
	m := &Manager{
		identifier: identifier{sessions, cookies, devices, crossOrigin, remote, cookieMention},
		judge:      judge{sessions, cfg.AvailableAAL, cfg.StrictMaxAge},
		refuser:    refuser{site, login, cfg.StepUpWith401, isRemote, cfg.OnEvent},
		sessions:   sessions, cookies: browserCookies{cookies, sessions, login}, login: login,
		allowCaching: cfg.AllowCaching, lifetime: cfg.Lifetime, clientIP: cfg.ClientIP, errorHandler: cfg.ErrorHandler,
	}
	m.hookHolder = hooks.Hold(hooks.Hooks{Sessions: sessions, Cookies: cookies, Site: site, Requests: requestHooks{m}, IsRemote: isRemote})
	return m, nil
}
