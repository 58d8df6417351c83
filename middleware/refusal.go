package middleware

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// The causes of a [Refusal], for [errors.Is]. Methods that take no request wrap
// ErrStoreUnavailable too.
var (
	ErrNoSession        = errors.New("no live session")
	ErrLevelTooLow      = lifecycle.ErrLevelTooLow
	ErrNotPrivileged    = errors.New("the last authentication is too old")
	ErrCrossOrigin      = errors.New("cross-origin use of the session cookie")
	ErrStoreUnavailable = lifecycle.ErrUnavailable
)

// ErrNoDeviceProof is a cause beside [ErrNoSession]: the session is live, but bound to a device
// that the request has no proof of. Its cookie may have been stolen. If the browser says that it
// could not get a proof just now, the refusal is a 503 with no RedirectURL.
var ErrNoDeviceProof = dbsc.ErrNoProof

var errPrefetch = errors.New("a prefetch must not log the user out")

// Refusal says why a request was not let in, and what its sender can do about it.
type Refusal struct {
	// Status is the HTTP status for an API client.
	Status int
	// ID is Ory's error id, such as "session_aal2_required".
	ID string
	// AAL is the level that the route asks for.
	AAL store.AAL
	// RedirectURL is where a browser should go. It is empty if signing in cannot help.
	RedirectURL string
	// Browser reports whether the request loads a page, as opposed to calling an API.
	Browser bool

	cause           error
	message, advice string
	challenge       [1]string // WWW-Authenticate
	onlyJSON        bool      // for an API endpoint, which never redirects
	prefetched      string    // the URL to ask for again
}

// Error returns the cause's text.
func (f *Refusal) Error() string { return fmt.Sprintf("sessiongate: refused (%s): %v", f.ID, f.cause) }

// Unwrap returns the cause. It matches one of this package's errors, unless
// [Manager.Logout] declined a prefetch.
func (f *Refusal) Unwrap() error { return f.cause }

// ServeHTTP writes the default response: a redirect or a line of text for a browser,
// and Ory's error JSON for anyone else. It never touches the cookie.
func (f *Refusal) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case f.prefetched != "":
		caching.Forbid(w.Header())
		browser.DeclinePrefetch(w, r, f.prefetched)
	case f.onlyJSON:
		f.writeJSON(w)
	case !f.Browser:
		if f.RedirectURL != "" && browser.IsHTMX(r.Header) {
			w.Header().Set("Hx-Redirect", f.RedirectURL)
		}
		f.writeJSON(w)
	case f.RedirectURL != "":
		caching.Forbid(w.Header())
		browser.Redirect(w, r, f.RedirectURL)
	default:
		oryerror.SuggestRetry(w.Header(), f.Status)
		caching.Forbid(w.Header())
		http.Error(w, f.message+" "+f.advice, f.Status)
	}
}

func (f *Refusal) writeJSON(w http.ResponseWriter) {
	if f.challenge[0] != "" {
		w.Header()["Www-Authenticate"] = f.challenge[:]
	}
	oryerror.Error{Status: f.Status, ID: f.ID, Message: f.message, Reason: f.advice, RedirectURL: f.RedirectURL}.Write(w)
}
