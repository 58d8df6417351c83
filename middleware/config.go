package middleware

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/store"
)

// Config holds the settings of a [Manager]. Only Store and Secrets are required. The functions in a
// Config may be called concurrently.
type Config struct {
	// Store keeps the sessions.
	Store store.Store

	// Secrets sign and encrypt cookies. The first secret writes cookies, and needs at least 32
	// bytes. All of them read cookies, and the others need at least 16 bytes. So an old secret, or
	// the one that Kratos used, can follow the first.
	Secrets []string

	// LoginURL is where refused browsers are sent. It is a path as browsers see it, or an absolute
	// URL. The default is "/self-service/login/browser", below the path of BaseURL.
	LoginURL string

	// DefaultReturnTo is where [Manager.LoginIntent] sends a user whose return_to parameter is
	// missing or not allowed. It is a path as browsers see it, or an absolute URL. The default is
	// the application's root.
	DefaultReturnTo string

	// BaseURL is the application's public address, such as "https://example.org". If it has a
	// path, that is put before each of the application's paths that does not already begin with
	// it. By default, each request's Host header is used. Forwarded headers are never used.
	BaseURL string

	// AllowedReturnURLs lists the other sites that return_to may name. Each entry is an absolute
	// URL, and allows its own path and all paths below it. In "https://*.example.org", the * stands
	// for any one label.
	AllowedReturnURLs []string

	// Lifespan is how long a session lasts after its last authentication, or after a call of
	// [Manager.Extend]. The default is 24h.
	Lifespan time.Duration

	// IdleTimeout ends a session that makes no request for this long. Activity is written to the
	// store only once in each tenth of this time, so a session may end up to a tenth early. The
	// default, 0, means that there is no idle timeout.
	IdleTimeout time.Duration

	// Lifetime, if set, chooses the lifetime of each new session, for example to offer "remember
	// me". The argument usual holds this Config's own settings. If the function returns usual
	// unchanged, the session follows those settings even when they change later. Any other result
	// is stored with the session and never changes.
	Lifetime func(r *http.Request, id store.Identity, usual Lifetime) Lifetime

	// MaxSessions limits the live sessions of each identity. A login that exceeds the limit revokes
	// the oldest session. The default, 0, means that there is no limit.
	MaxSessions int

	// AvailableAAL returns the highest level that an identity could reach with the factors that it
	// has. SecondFactorWithin and [Policy.HighestAvailable] need it. If it returns an error, the
	// request gets a 503.
	AvailableAAL func(context.Context, store.Identity) (store.AAL, error)

	// SecondFactorWithin makes a second factor part of signing in, for the users who have one. It
	// needs AvailableAAL. If that says that a user could reach aal2, a login with a weaker method is
	// only pending: no gate lets it in, and [SessionFrom] finds nobody. The user has this long to
	// complete it with a second factor, through [Manager.Reauthenticate].
	//
	// With the default, 0, a password alone signs any user in, and only the routes that ask for aal2
	// need the second factor.
	SecondFactorWithin time.Duration

	// TrustBrowserFor is how long a user may skip the second factor when signing in with a browser that
	// they have trusted. See [Manager.TrustBrowser]. It needs a Store that is a [store.ValueStore]. The
	// default, 0, means that no browser is trusted.
	TrustBrowserFor time.Duration

	// StrictMaxAge makes [Policy.MaxAge] also ask, at aal1, for a method whose CompletedAt is that
	// recent. Without it, a single sign-on that asked the user for nothing grants sudo mode.
	StrictMaxAge bool

	// CookieName is the name of the session cookie. The default is "ory_kratos_session". If the
	// name begins with "__Host-" or "__Secure-", [New] checks the browsers' rules for such names.
	CookieName string

	// CookieDomain shares the cookie with subdomains. By default, only the host that set the cookie
	// receives it.
	CookieDomain string

	// CookiePath is the cookie's Path attribute. The default is "/".
	CookiePath string

	// CookieSameSite is the cookie's SameSite attribute. The default is [http.SameSiteLaxMode].
	CookieSameSite http.SameSite

	// TransientCookie makes browsers drop the cookie when they close. By default, the cookie lasts
	// until the session expires.
	TransientCookie bool

	// PartitionedCookie sets the Partitioned attribute, for an application that other sites embed.
	// Such an application also needs [http.SameSiteNoneMode].
	PartitionedCookie bool

	// InsecureCookie drops the Secure attribute, for development over plain HTTP.
	InsecureCookie bool

	// DeviceBindingPath is the path at which you mount [Manager.DeviceBinding]. Setting it turns
	// device binding on: [Manager.Login] then invites the browser to tie the session to a key in
	// its device, after which a copied cookie stops working within ten minutes. It needs HTTPS, and
	// cannot be combined with CookieDomain, PartitionedCookie or InsecureCookie.
	DeviceBindingPath string

	// CrossOrigin decides which origins may send unsafe requests with the session cookie. The
	// default trusts only the application's own origin. Its deny handler is not used.
	CrossOrigin *http.CrossOriginProtection

	// ClientIP returns the address of a request's client. Package login counts wrong guesses by
	// this address, and it is recorded in events and in a session's devices. The default is the address
	// of the connection. Behind a proxy, that would make all users share one count, so read a
	// header that your proxy overwrites.
	ClientIP func(*http.Request) string

	// StepUpWith401 answers with 401 when the session's level is too low or its authentication is
	// too old, as clients that follow RFC 9470 expect. The default is 403, as in Ory.
	StepUpWith401 bool

	// AllowCaching stops gates from setting "Cache-Control: no-store" on the responses that they
	// let through, and stops [Manager.Load] from setting Vary. A handler can always set its own
	// Cache-Control.
	AllowCaching bool

	// ErrorHandler answers the requests that gates refuse. The default is [Refusal.ServeHTTP].
	ErrorHandler func(http.ResponseWriter, *http.Request, *Refusal)

	// OnEvent is called for each [Event]. The response waits for it, so it should be quick. Its
	// context has the request's values, but is never cancelled. Take the user from the Event, because
	// [IdentityID] and [SessionFrom] find nobody in that context. To log which administrator has
	// revoked a session, put their id into the context under a key of your own.
	OnEvent func(context.Context, Event)

	// Logger receives the errors that users see only as a 503: for example those of the store, of
	// AvailableAAL, of each of the login page's callbacks and of a JWT signer. Each source has its own
	// message, and logs at most one line in ten seconds. Its next line says how many failures were
	// left out, so use OnEvent to count them all. The default is [slog.Default].
	Logger *slog.Logger

	hiddenRemote //nolint:unused // Package backend reaches it through an interface.
}

// hiddenRemote lets package kratos put a running Kratos in the place of Config.Store.
type hiddenRemote = backend.Hidden //nolint:unused // See the field of Config.

// A Lifetime says how long one session lasts. See [Config.Lifetime].
type Lifetime struct {
	// Lifespan is like [Config.Lifespan]. Zero stands for the Config's own value.
	Lifespan time.Duration

	// IdleTimeout is like [Config.IdleTimeout]. Zero means that this session has no idle timeout,
	// even if the Config has one.
	IdleTimeout time.Duration

	// TransientCookie is like [Config.TransientCookie]. False means that the cookie lasts until
	// the session expires, whatever the Config says.
	TransientCookie bool
}

func (c *Config) setDefaults() {
	c.Lifespan = cmp.Or(c.Lifespan, 24*time.Hour)
	c.CookieName = cmp.Or(c.CookieName, "ory_kratos_session")
	c.CookiePath = cmp.Or(c.CookiePath, "/")
	c.CookieSameSite = cmp.Or(c.CookieSameSite, http.SameSiteLaxMode)
}

// clientIP returns the address of a request's client. By default, that is the address of the
// connection, without the port.
func (m *Manager) clientIP(r *http.Request) string {
	if m.cfg.ClientIP != nil {
		return m.cfg.ClientIP(r)
	}

	host, _, err := net.SplitHostPort(r.RemoteAddr)
	if err != nil {
		return r.RemoteAddr
	}
	return host
}

// crossOriginProtection returns the application's cross-origin check, or the default one.
func (c *Config) crossOriginProtection(baseOrigin string) (*http.CrossOriginProtection, error) {
	if c.CrossOrigin != nil {
		return c.CrossOrigin, nil
	}

	protection := http.NewCrossOriginProtection()
	if baseOrigin == "" {
		return protection, nil
	}

	// The check may compare Origin with Host, which a proxy may have rewritten.
	if err := protection.AddTrustedOrigin(baseOrigin); err != nil {
		return nil, fmt.Errorf("BaseURL: %w", err)
	}
	return protection, nil
}
