// Package login is the login page: the first sign-in, step-up and sudo mode, for browsers and
// API clients, with limits on guesses. The application only says whether a secret is right.
//
// Hashing, registration, recovery and enrolment stay the application's; [Options.Links] lead
// to them. The package may import middleware and the internal packages beside it.
package login

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/keyedlock"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Options are the application's part of the flow. The functions may be called concurrently.
// Password and Code have 30 seconds, and are not cancelled when the client hangs up. An error
// from them that is neither [ErrWrong] nor a [Problem] is logged and answered with 503.
type Options struct {
	// Password returns whose credentials these are, or [ErrWrong]. The identifier has been
	// trimmed, and the password is as typed. It may be nil if there are Links.
	Password func(ctx context.Context, identifier, password string) (store.Identity, error)

	// Account tells the page about a signed-in user. Without it, nobody has a second factor.
	Account func(ctx context.Context, id store.Identity) (Account, error)

	// Code spends a code of one of [Account.Codes], or returns [ErrWrong]. The code has no
	// spaces or hyphens.
	Code func(ctx context.Context, id store.Identity, method, code string) error

	// Links are other ways on: single sign-on, a passkey, registration, recovery, enrolment.
	Links []Link

	// Remember shows a box named "remember", for [middleware.Config.Lifetime] to read.
	Remember bool

	// Render replaces the built-in page's HTML, and with it the page's Content-Security-Policy.
	Render func(w io.Writer, r *http.Request, p Page) error
}

// Account is what the page needs to know of a signed-in user.
type Account struct {
	// Identifier is what this user types beside the password. With it, sudo mode asks for
	// the password alone.
	Identifier string
	// Codes are the second factors that the user has. The page has forms for "totp" and
	// "lookup_secret"; any other needs a [Link].
	Codes []string
}

// Link leads from the page to one of the application's. It is given return_to, aal and refresh.
type Link struct {
	Text, URL string
	// For is the level of the prompt that shows the link. Zero is AAL1.
	For store.AAL
}

// Problem is an error whose text is shown to the user, such as "Confirm your e-mail address
// first." It counts as a wrong try.
type Problem string

// Error returns the text.
func (p Problem) Error() string { return string(p) }

// ErrWrong says that a secret is wrong, or that there is no such user.
var ErrWrong = errors.New("login: the credentials are wrong")

// Flow serves the login page and the login API. It is safe for concurrent use.
type Flow struct {
	manager *middleware.Manager
	parts   *parts.Parts
	opts    Options

	formCookie, knownCookie cookie.Private
	writers                 keyedlock.Locks[store.Holder] // of counts of guesses
}

// New returns a Flow, or an error that names the bad setting. The Manager's store must be a
// [store.ValueStore], since guesses are counted there.
func New(m *middleware.Manager, opts Options) (*Flow, error) {
	if m == nil {
		return nil, errors.New("login: the Manager is nil")
	}
	opts.Links = slices.Clone(opts.Links)
	f := &Flow{manager: m, parts: parts.Of(m), opts: opts}
	switch {
	case f.parts.Backend.ReadOnly != nil:
		return nil, fmt.Errorf("login: Kratos has its own login flow, and is no store.ValueStore: %w", f.parts.Backend.ReadOnly)
	case !f.parts.Sessions.HasValues():
		return nil, errors.New("login: guesses are counted in Config.Store, which must be a store.ValueStore")
	case opts.Password == nil && len(opts.Links) == 0:
		return nil, errors.New("login: Options needs Password or Links, or nobody could sign in")
	}
	for i, link := range opts.Links {
		if err := link.check(); err != nil {
			return nil, fmt.Errorf("login: Options.Links[%d].%w", i, err)
		}
	}
	var errs [2]error
	f.formCookie, errs[0] = f.parts.Cookies.Private("form")
	f.knownCookie, errs[1] = f.parts.Cookies.Private("known")
	return f, errors.Join(errs[:]...)
}

func (l Link) check() error {
	u, err := url.Parse(l.URL)
	if err == nil {
		_, err = url.ParseQuery(u.RawQuery)
	}
	switch {
	case l.Text == "":
		return errors.New("Text is empty")
	case l.URL == "" || err != nil || !slices.Contains([]string{"", "http", "https"}, u.Scheme):
		return errors.New("URL is not a path, or an http or https URL, with a well-formed query")
	case l.For < store.AAL0 || l.For > store.AAL3:
		return errors.New("For is not aal1 to aal3")
	}
	return nil
}

// detached sees a POST through: a double click cancels the first copy, which may have spent a code.
func detached(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			r = r.WithContext(context.WithoutCancel(r.Context()))
		}
		next.ServeHTTP(w, r)
	})
}

const allowedMethods = "GET, HEAD, POST"
