// Package kratos puts sessiongate's gates in front of a running Ory Kratos, or of Ory Network.
// Kratos goes on signing users in and keeping their sessions, and the gates ask it about each
// request. docs/ory.md describes the set-up.
//
// The package imports middleware and store, and neither of them imports it.
package kratos

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/middleware"
)

// Options says where Kratos is and how to call it. Only URL is required.
type Options struct {
	// URL is the address of Kratos's public API as this server reaches it. BrowserURL is the
	// address at which browsers reach it, and defaults to URL.
	URL, BrowserURL string

	// Client makes the calls to Kratos. Its cookie jar is not used, and it follows no redirect.
	// The default keeps enough idle connections for 64 parallel requests.
	Client *http.Client

	// Timeout bounds each call. The default is 2s.
	Timeout time.Duration

	// CacheFor is how long a session is let in without asking Kratos again. A revoke may therefore
	// take this long to have effect. With the default, 0, every request asks Kratos.
	CacheFor time.Duration
}

// New returns a Manager whose sessions Kratos keeps. Its gates, Load, Extract, Check and CheckToken
// work as they do with a store. Watch asks Kratos every ten seconds, so it may take that long to
// notice a revoke. The methods that would start, change or list sessions return
// [errors.ErrUnsupported].
//
// Leave cfg.Store nil, and set cfg.Secrets only if you use flashes or [middleware.Policy.SameUser]. New
// returns an error for any setting that it would have to ignore. If cfg.CookieName is empty, the
// Manager finds both Kratos's default cookie and Ory Network's cookies.
func New(opts Options, cfg middleware.Config) (*middleware.Manager, error) {
	if err := opts.check(); err != nil {
		return nil, fmt.Errorf("kratos: %w", err)
	}
	if err := checkNothingIsIgnored(cfg); err != nil {
		return nil, fmt.Errorf("kratos: %w", err)
	}

	if cfg.LoginURL == "" {
		browserURL := cmp.Or(opts.BrowserURL, opts.URL)
		cfg.LoginURL = strings.TrimRight(browserURL, "/") + "/self-service/login/browser"
	}

	backend.SetRemote(&cfg, newServer(opts, cfg.CookieName))
	return middleware.New(cfg)
}

func (o Options) check() error {
	const mustBeBaseURL = " must be an absolute http or https URL with no user, query or fragment"

	switch {
	case !isBaseURL(o.URL):
		return errors.New("Options.URL" + mustBeBaseURL)
	case o.BrowserURL != "" && !isBaseURL(o.BrowserURL):
		return errors.New("Options.BrowserURL" + mustBeBaseURL)
	case o.Timeout < 0:
		return errors.New("Options.Timeout is negative")
	case o.CacheFor < 0:
		return errors.New("Options.CacheFor is negative")
	}
	return nil
}

// isBaseURL reports whether a path can be appended to raw.
func isBaseURL(raw string) bool {
	u, err := url.Parse(raw)
	if err != nil {
		return false
	}

	isHTTP := u.Scheme == "http" || u.Scheme == "https"
	return isHTTP && u.Hostname() != "" && u.User == nil && !strings.ContainsAny(raw, "?#")
}

// checkNothingIsIgnored refuses the settings that have no effect in front of Kratos, so that nobody
// relies on a limit that is not applied.
func checkNothingIsIgnored(cfg middleware.Config) error {
	// The flash cookie is the only one that such a Manager writes, and it needs secrets.
	writesNoCookie := len(cfg.Secrets) == 0

	settings := []struct {
		name    string
		ignored bool
	}{
		{"Store", cfg.Store != nil},
		{"Lifespan", cfg.Lifespan != 0},
		{"IdleTimeout", cfg.IdleTimeout != 0},
		{"Lifetime", cfg.Lifetime != nil},
		{"MaxSessions", cfg.MaxSessions != 0},
		{"SecondFactorWithin", cfg.SecondFactorWithin != 0},
		{"TrustBrowserFor", cfg.TrustBrowserFor != 0},
		{"DeviceBindingPath", cfg.DeviceBindingPath != ""},
		{"ClientIP", cfg.ClientIP != nil && cfg.OnEvent == nil},
		{"TransientCookie", cfg.TransientCookie},
		{"CookiePath", cfg.CookiePath != ""},
		{"CookieDomain", writesNoCookie && cfg.CookieDomain != ""},
		{"CookieSameSite", writesNoCookie && cfg.CookieSameSite != 0},
		{"InsecureCookie", writesNoCookie && cfg.InsecureCookie},
		{"PartitionedCookie", writesNoCookie && cfg.PartitionedCookie},
	}
	for _, setting := range settings {
		if setting.ignored {
			return fmt.Errorf("Config.%s would be ignored: Kratos keeps the sessions and writes their cookie",
				setting.name)
		}
	}
	return nil
}
