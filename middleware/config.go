package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Config sets up a [Manager]. Store and Secrets are required. The functions in it
// may be called concurrently.
type Config struct {
	// Store keeps the sessions.
	Store store.Store

	// Secrets protect cookies. The first writes them and needs 32 bytes or more. All
	// read them and need 16 or more, so an old secret, or Kratos's, can follow it.
	Secrets []string

	// LoginURL is where refused browsers go: a path as they see it, or an absolute URL.
	// The default is "/self-service/login/browser", below BaseURL's path.
	LoginURL string

	// DefaultReturnTo is where [Manager.LoginIntent] sends a user with no usable
	// return_to: a path as browsers see it, or an absolute URL. The default is the
	// application's root.
	DefaultReturnTo string

	// BaseURL is the application's public address, such as "https://example.org". A path in it
	// is put before each of the application's paths that does not begin with it. By default
	// each request's Host is used; forwarded headers never are.
	BaseURL string

	// AllowedReturnURLs are the other sites that return_to may name. Each is an absolute URL
	// that allows its path and all below it. In "https://*.example.org", the * is any one label.
	AllowedReturnURLs []string

	// Lifespan is how long a session lasts after its last authentication or
	// [Manager.Extend]. The default is 24h.
	Lifespan time.Duration

	// IdleTimeout ends a session that makes no request for this long. Activity is
	// written once per tenth of it, so a session may end up to a tenth early. The
	// default, 0, means none.
	IdleTimeout time.Duration

	// Lifetime chooses a new session's lifetime, as for "remember me". usual is made of
	// this Config's own settings, and a session that is given it follows them when they
	// change. Any other stays with its session for good.
	Lifetime func(r *http.Request, id store.Identity, usual Lifetime) Lifetime

	// MaxSessions limits an identity's live sessions: a login beyond it revokes the
	// oldest. The default, 0, means no limit.
	MaxSessions int

	// AvailableAAL returns the highest level that an identity could reach with the
	// factors that it has. [Policy.HighestAvailable] needs it. An error is a 503.
	AvailableAAL func(context.Context, store.Identity) (store.AAL, error)

	// StrictMaxAge makes [Policy.MaxAge] also ask, at aal1, for a method whose
	// CompletedAt is that recent. Without it, a silent single sign-on grants sudo mode.
	StrictMaxAge bool

	// CookieName defaults to "ory_kratos_session". The rules for names that begin
	// with "__Host-" or "__Secure-" are checked.
	CookieName string

	// CookieDomain shares the cookie with subdomains. By default it is host-only.
	CookieDomain string

	// CookiePath defaults to "/".
	CookiePath string

	// CookieSameSite defaults to [http.SameSiteLaxMode].
	CookieSameSite http.SameSite

	// TransientCookie makes browsers drop the cookie when they close. By default it
	// lasts until the session expires.
	TransientCookie bool

	// PartitionedCookie sets the Partitioned attribute, for an application that other
	// sites embed. Such an application also needs [http.SameSiteNoneMode].
	PartitionedCookie bool

	// InsecureCookie drops the Secure attribute, for development over plain HTTP.
	InsecureCookie bool

	// DeviceBindingPath turns device binding on: [Manager.Login] then invites the browser to
	// tie the session to a key in its device, after which a copied cookie dies within ten
	// minutes. It is the path at which [Manager.DeviceBinding] is mounted. It needs HTTPS, and
	// cannot be combined with CookieDomain, PartitionedCookie or InsecureCookie.
	DeviceBindingPath string

	// CrossOrigin judges requests that use the cookie. The default trusts no origin
	// but the application's own. Its deny handler is not used.
	CrossOrigin *http.CrossOriginProtection

	// ClientIP returns the address to record for a device. The default is the
	// connection's; behind a proxy, read the header that your proxy sets.
	ClientIP func(*http.Request) string

	// StepUpWith401 answers a low level or an old authentication with 401, as RFC 9470
	// clients expect. The default is Ory's 403.
	StepUpWith401 bool

	// AllowCaching stops gates from setting "Cache-Control: no-store" on the
	// responses that they let through, and Load from setting Vary. A handler can always
	// set its own.
	AllowCaching bool

	// ErrorHandler answers the requests that gates refuse. The default is
	// [Refusal.ServeHTTP].
	ErrorHandler func(http.ResponseWriter, *http.Request, *Refusal)

	// OnEvent is told of each [Event], on the way to the response, so it should be quick.
	OnEvent func(context.Context, Event)

	// Logger receives the errors that users see only as a 503: those of the store, of
	// AvailableAAL, of the login page's callbacks and template, and of a JWT signer. Each of
	// these sources has its own message, and logs at most one line in ten seconds. The default
	// is [slog.Default].
	Logger *slog.Logger
}

// Lifetime is how long one session lasts. Its fields mean what those of [Config] do, and a
// Lifespan of zero is Config's.
type Lifetime struct {
	Lifespan, IdleTimeout time.Duration
	TransientCookie       bool
}

func (c *Config) setDefaults() {
	c.Lifespan = cmp.Or(c.Lifespan, 24*time.Hour)
	c.CookieName = cmp.Or(c.CookieName, "ory_kratos_session")
	c.CookiePath = cmp.Or(c.CookiePath, "/")
	c.CookieSameSite = cmp.Or(c.CookieSameSite, http.SameSiteLaxMode)
	if c.ClientIP == nil {
		c.ClientIP = remoteIP
	}
}

// check returns an error that begins with the name of a bad setting.
func (c *Config) check() error {
	switch {
	case c.Store == nil:
		return errors.New("Store is nil")
	case c.Lifespan < 0:
		return errors.New("Lifespan is negative")
	case c.IdleTimeout < 0:
		return errors.New("IdleTimeout is negative")
	case c.MaxSessions < 0:
		return errors.New("MaxSessions is negative")
	}
	need := 32
	for i, secret := range c.Secrets {
		if len(secret) < need {
			return fmt.Errorf("Secrets[%d] is too short: it needs at least %d bytes", i, need)
		}
		need = 16
	}
	return cmp.Or(c.checkCookie(), c.checkDeviceBinding())
}

func (c *Config) checkDeviceBinding() error {
	switch {
	case c.DeviceBindingPath == "":
	case c.CookieDomain != "":
		return errors.New("DeviceBindingPath cannot be set with CookieDomain: the other hosts would get no proof")
	case c.PartitionedCookie:
		return errors.New("DeviceBindingPath cannot be set with PartitionedCookie: browsers bind no such cookie")
	case c.InsecureCookie:
		return errors.New("DeviceBindingPath cannot be set with InsecureCookie: browsers bind only over HTTPS")
	}
	return nil
}

// checkCookie refuses what a browser would silently drop.
func (c *Config) checkCookie() error {
	name := strings.ToLower(c.CookieName)
	hostOnly := strings.HasPrefix(name, "__host-")
	switch {
	case (&http.Cookie{Name: c.CookieName}).Valid() != nil || len(name) > 256:
		return fmt.Errorf("CookieName %q is not a valid cookie name of at most 256 bytes", c.CookieName)
	case (&http.Cookie{Name: "n", Domain: c.CookieDomain}).Valid() != nil:
		return fmt.Errorf("CookieDomain %q is not a valid domain", c.CookieDomain)
	case (&http.Cookie{Name: "n", Path: c.CookiePath}).Valid() != nil || c.CookiePath[0] != '/':
		return fmt.Errorf("CookiePath %q is not a valid path that begins with /", c.CookiePath)
	case c.CookieSameSite < http.SameSiteDefaultMode || c.CookieSameSite > http.SameSiteNoneMode:
		return errors.New("CookieSameSite is not one of net/http's modes")
	case c.InsecureCookie && c.CookieSameSite == http.SameSiteNoneMode:
		return errors.New("CookieSameSite None needs a Secure cookie, which InsecureCookie turns off")
	case c.InsecureCookie && (hostOnly || strings.HasPrefix(name, "__secure-") || strings.HasPrefix(name, "__http-")):
		return fmt.Errorf("CookieName %q needs a Secure cookie, which InsecureCookie turns off", c.CookieName)
	case c.InsecureCookie && c.PartitionedCookie:
		return errors.New("PartitionedCookie needs a Secure cookie, which InsecureCookie turns off")
	case hostOnly && c.CookieDomain != "":
		return errors.New("CookieDomain must be empty when CookieName begins with __Host-")
	case hostOnly && c.CookiePath != "/":
		return errors.New("CookiePath must be / when CookieName begins with __Host-")
	}
	return nil
}

func (c *Config) crossOriginProtection(baseOrigin string) (*http.CrossOriginProtection, error) {
	if c.CrossOrigin != nil {
		return c.CrossOrigin, nil
	}
	protection := http.NewCrossOriginProtection()
	if baseOrigin != "" { // a proxy may have rewritten Host
		if err := protection.AddTrustedOrigin(baseOrigin); err != nil {
			return nil, fmt.Errorf("BaseURL: %w", err)
		}
	}
	return protection, nil
}

func remoteIP(r *http.Request) string {
	if host, _, err := net.SplitHostPort(r.RemoteAddr); err == nil {
		return host
	}
	return r.RemoteAddr
}
