// Package login is a complete login page. It serves the first sign-in, the step-up to a second factor
// and the prompt for sudo mode, to browsers and to API clients, and it limits guesses. The application
// only has to say whether a password or a code is right.
//
// Create a [Flow] with [New], and mount [Flow.Browser] at the Manager's login URL. The gates then send
// users there when they need to, and the page sends them back.
//
// Hashing passwords, registration, recovery and enrolling a second factor remain the application's
// work. [Options.Links] lead from the page to those routes.
//
// The package may import middleware and the internal packages beside it.
package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

// A Flow serves the login page and the login API. It is safe for concurrent use.
type Flow struct {
	manager *middleware.Manager
	parts   *parts.Parts
	opts    Options
	limiter *guesses.Limiter

	// formCookie holds a random text that is set each time a form is shown. See savedResult.
	formCookie cookie.Private
}

// New returns a Flow, or an error that names the setting that is wrong. The Manager's store must be a
// store.ValueStore, because guesses are counted there.
func New(m *middleware.Manager, opts Options) (*Flow, error) {
	if err := checkManager(m); err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}
	if err := opts.check(); err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}

	opts.Links = slices.Clone(opts.Links)
	f := &Flow{manager: m, parts: parts.Of(m), opts: opts}

	formCookie, err := f.parts.Cookies.Private("form")
	if err != nil {
		return nil, err
	}
	knownCookie, err := f.parts.Cookies.Private("known")
	if err != nil {
		return nil, err
	}

	f.formCookie = formCookie
	f.limiter = guesses.NewLimiter(f.parts.Sessions, f.hash, knownCookie)
	return f, nil
}

func checkManager(m *middleware.Manager) error {
	if m == nil {
		return errors.New("the Manager is nil")
	}

	inside := parts.Of(m)
	if inside.Backend.ReadOnly != nil {
		return fmt.Errorf("Kratos has its own login flow, and is no store.ValueStore: %w", inside.Backend.ReadOnly)
	}
	if !inside.Sessions.HasValues() {
		return errors.New("guesses are counted in Config.Store, which must be a store.ValueStore")
	}
	return nil
}

// hash returns a hash of text that is keyed with the Manager's first secret.
func (f *Flow) hash(text string) []byte {
	return f.parts.Cookies.Signatures("sessiongate login v1 " + text)[0]
}

// allowedMethods is the Allow header of the page and of the API.
const allowedMethods = "GET, HEAD, POST"

// finishingPosts keeps a POST from being cancelled when its client hangs up. A double click makes the
// browser abandon its first request, which may already have spent a code.
func finishingPosts(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			r = r.WithContext(context.WithoutCancel(r.Context()))
		}
		next.ServeHTTP(w, r)
	})
}
