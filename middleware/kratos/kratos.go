// Package kratos puts sessiongate's gates in front of a running Ory Kratos, or Ory Network.
// docs/ory.md has the set-up.
//
// It imports middleware and store, and neither of them imports it.
package kratos

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
)

// Options says where Kratos is. URL is required.
type Options struct {
	// URL is Kratos's public API as this server reaches it, and BrowserURL as browsers do. The
	// default of BrowserURL is URL.
	URL, BrowserURL string

	// Client makes the calls. Its cookie jar is not used, and no redirect is followed. The
	// default keeps enough idle connections for 64 parallel requests.
	Client *http.Client

	// Timeout bounds each call. The default is 2s.
	Timeout time.Duration

	// CacheFor is how long a session is let in without asking again, and so how long a revoke
	// may take. The default, 0, asks on every request.
	CacheFor time.Duration
}

// New returns a Manager whose sessions Kratos keeps. Its gates, Load, Extract, Check, CheckToken and
// Watch work as ever. What would start, change or list sessions returns [errors.ErrUnsupported].
//
// cfg has no Store, and needs Secrets only for flashes. A setting that would be ignored is an error.
// Without a CookieName, Kratos's default cookie and Ory Network's are found.
func New(opts Options, cfg middleware.Config) (*middleware.Manager, error) {
	if err := cmp.Or(opts.check(), checkNothingIsIgnored(cfg)); err != nil {
		return nil, fmt.Errorf("kratos: %w", err)
	}
	cfg.Store = newServer(opts, cfg.CookieName)
	cfg.LoginURL = cmp.Or(cfg.LoginURL, strings.TrimRight(cmp.Or(opts.BrowserURL, opts.URL), "/")+"/self-service/login/browser")
	return middleware.New(cfg)
}

func (o Options) check() error {
	isBase := func(raw string) bool {
		u, err := url.Parse(raw)
		return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil && !strings.ContainsAny(raw, "?#")
	}
	const mustBeURL = " must be an absolute http or https URL with no user, query or fragment"
	switch {
	case !isBase(o.URL):
		return errors.New("Options.URL" + mustBeURL)
	case o.BrowserURL != "" && !isBase(o.BrowserURL):
		return errors.New("Options.BrowserURL" + mustBeURL)
	case o.Timeout < 0:
		return errors.New("Options.Timeout is negative")
	case o.CacheFor < 0:
		return errors.New("Options.CacheFor is negative")
	}
	return nil
}

func checkNothingIsIgnored(cfg middleware.Config) error {
	noFlashes := len(cfg.Secrets) == 0 // theirs is the only cookie that such a Manager writes
	for _, setting := range []struct {
		name    string
		ignored bool
	}{
		{"Store", cfg.Store != nil},
		{"Lifespan", cfg.Lifespan != 0},
		{"IdleTimeout", cfg.IdleTimeout != 0},
		{"Lifetime", cfg.Lifetime != nil},
		{"MaxSessions", cfg.MaxSessions != 0},
		{"DeviceBindingPath", cfg.DeviceBindingPath != ""},
		{"ClientIP", cfg.ClientIP != nil},
		{"TransientCookie", cfg.TransientCookie},
		{"CookiePath", cfg.CookiePath != ""},
		{"CookieDomain", noFlashes && cfg.CookieDomain != ""},
		{"CookieSameSite", noFlashes && cfg.CookieSameSite != 0},
		{"InsecureCookie", noFlashes && cfg.InsecureCookie},
		{"PartitionedCookie", noFlashes && cfg.PartitionedCookie},
	} {
		if setting.ignored {
			return fmt.Errorf("Config.%s would be ignored: Kratos keeps the sessions and writes their cookie", setting.name)
		}
	}
	return nil
}
