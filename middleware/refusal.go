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

// These errors are the causes of a [Refusal]. Test for them with [errors.Is]. Methods that take no
// request, such as [Manager.Revoke], return no Refusal, but their errors also match
// ErrStoreUnavailable when the store has failed.
var (
	ErrNoSession        = errors.New("no live session")
	ErrLevelTooLow      = lifecycle.ErrLevelTooLow
	ErrNotPrivileged    = errors.New("the last authentication is too old")
	ErrCrossOrigin      = errors.New("cross-origin use of the session cookie")
	ErrStoreUnavailable = lifecycle.ErrUnavailable
)

// ErrOtherUser says that a request to a route with [Policy.SameUser] did not carry the token of the
// user who is signed in. Most likely it came from a page that another user had left open.
var ErrOtherUser = errors.New("the request does not name the user who is signed in")

// ErrNoDeviceProof says that the session is live but bound to a device, and that the request lacks
// the short-lived cookie which proves that it comes from that device. The session cookie may have
// been stolen. A refusal with this cause also matches [ErrNoSession].
//
// If the browser says that it could not get a proof just now, the refusal is a 503 and has no
// RedirectURL.
var ErrNoDeviceProof = dbsc.ErrNoProof

var errPrefetch = errors.New("a prefetch must not log the user out")

// A Refusal says why a request was not let in, and what its sender can do about it.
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

	cause   error
	message string // what is wrong, in English
	advice  string // what the user can do, in English

	// challenge is the value of WWW-Authenticate. It is an array so that the header can be set
	// without an allocation.
	challenge [1]string

	// onlyJSON is set for an API endpoint, which never redirects.
	onlyJSON bool

	// prefetchedURL is set if a prefetch was declined. The browser is to ask for it again.
	prefetchedURL string

	// stalePageURL is set if the request came from another user's page. The user is to load it again.
	stalePageURL string
}

// Error returns the refusal's id and the text of its cause.
func (f *Refusal) Error() string {
	return fmt.Sprintf("sessiongate: refused (%s): %v", f.ID, f.cause)
}

// Unwrap returns the cause of the refusal. It matches one of this package's errors, except when
// [Manager.Logout] has declined a prefetch.
func (f *Refusal) Unwrap() error {
	return f.cause
}

// ServeHTTP writes the default response. A browser gets a redirect, or a line of text if signing in
// cannot help. For [ErrOtherUser] it gets a short page, and so does htmx. Any other client gets Ory's
// error JSON. The session cookie is never touched.
func (f *Refusal) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case f.prefetchedURL != "":
		caching.Forbid(w.Header())
		browser.DeclinePrefetch(w, r, f.prefetchedURL)

	case f.onlyJSON:
		f.writeJSON(w)

	case f.stalePageURL != "" && (f.Browser || browser.IsHTMX(r.Header)):
		caching.Forbid(w.Header())
		w.Header().Set("Ory-Error-Id", f.ID)
		browser.ExplainStalePage(w, r, f.Status, f.stalePageURL)

	case !f.Browser:
		// After an ordinary redirect, htmx would swap the login page into a part of its own page.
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

	body := oryerror.Error{
		Status:      f.Status,
		ID:          f.ID,
		Message:     f.message,
		Reason:      f.advice,
		RedirectURL: f.RedirectURL,
	}
	body.Write(w)
}
