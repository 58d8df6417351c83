package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/returnurl"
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

// refuse builds and reports the refusal for a decision. Any other cause, such as a cancelled
// request, is returned as it is. r is nil for a bare token.
func (m *Manager) refuse(ctx context.Context, r *http.Request, d decision) error {
	cause, p := d.cause, d.policy
	loginURL := func(refresh bool, level store.AAL) string {
		if level > m.backend.MaxLevel {
			return ""
		}
		// A request is never replayed, and neither an endpoint nor a part of a page is a place to return to.
		toReferrer := r != nil && (!isRead(r) || d.atEndpoint || browser.IsFragment(r.Header))
		return m.loginPage.URL(r, returnurl.Ask{Refresh: refresh, Level: level, ToReferrer: toReferrer})
	}
	if errors.Is(cause, ErrLevelTooLow) { // Kratos may say so whatever the route asks for
		p.AAL = max(p.AAL, store.AAL2)
	}
	f := &Refusal{Status: http.StatusForbidden, AAL: p.AAL, Browser: r != nil && m.isBrowser(r), cause: cause, onlyJSON: d.atEndpoint}
	switch {
	case errors.Is(cause, ErrStoreUnavailable): // first, because it may wrap anything
		e := oryerror.Unavailable
		f.Status, f.ID, f.message, f.advice = e.Status, e.ID, e.Message, e.Reason
	case proofIsDelayed(cause):
		f.Status, f.ID = http.StatusServiceUnavailable, "session_device_unconfirmed"
		f.message, f.advice = "The browser could not confirm this device just now.", "Try again in a moment."
	case errors.Is(cause, ErrNoSession):
		f.Status, f.ID = http.StatusUnauthorized, "session_inactive"
		f.message, f.advice = "There is no active session.", "Sign in first."
		f.RedirectURL, f.challenge[0] = loginURL(false, store.AAL0), "Bearer"
		if d.source&tokenSources != 0 {
			f.challenge[0] = `Bearer error="invalid_token"`
		}
	case errors.Is(cause, ErrLevelTooLow):
		f.ID = "session_aal2_required"
		f.message, f.advice = "The session's assurance level is too low.", "Complete a method of level "+p.AAL.String()+"."
		f.RedirectURL, f.challenge[0] = loginURL(false, p.AAL), stepUpChallenge(p)
	case errors.Is(cause, ErrNotPrivileged):
		f.ID = "session_refresh_required"
		f.message, f.advice = "The last authentication is too old.", "Authenticate again."
		f.RedirectURL, f.challenge[0] = loginURL(true, p.AAL), stepUpChallenge(p)
	case errors.Is(cause, ErrCrossOrigin):
		f.ID = "security_csrf_violation"
		f.message, f.advice = "The request came from another site.", "Send it from this site, or use a session token."
	case errors.Is(cause, errPrefetch):
		f.ID, f.prefetched = "session_prefetch_declined", cmp.Or(m.site.Requested(r), m.site.Root())
	default:
		return cause
	}
	if m.cfg.StepUpWith401 && f.challenge[0] != "" {
		f.Status = http.StatusUnauthorized
	}
	event := lifecycle.Event{Kind: string(EventRefusal), Reason: f.ID, Cause: f}
	if d.record != nil {
		s := &d.record.Session
		event.SessionID, event.IdentityID, event.AAL = s.ID, s.Identity.ID, s.AAL
	} else if s, ok := errors.AsType[*dbsc.UnprovenError](cause); ok {
		event.SessionID, event.IdentityID, event.AAL = s.SessionID, s.IdentityID, s.AAL
	}
	m.sessions.Report(ctx, event)
	return f
}

// refuseCall is refuse for a call that asks nothing of the caller's session.
func (m *Manager) refuseCall(r *http.Request, cause error) error {
	return m.refuse(r.Context(), r, decision{cause: cause})
}

// isBrowser reports whether r loads a page, and can be sent to the login page.
func (m *Manager) isBrowser(r *http.Request) bool {
	sources := m.sourcesOf(r)
	return sources&Cookie != 0 && browser.FollowsRedirect(r.Header) && headerToken(r, sources)+bearerToken(r, sources) == ""
}

func isRead(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// stepUpChallenge follows RFC 9470.
func stepUpChallenge(p Policy) string {
	challenge := `Bearer error="insufficient_user_authentication"`
	if p.AAL > store.AAL1 {
		challenge += fmt.Sprintf(`, acr_values="%s"`, p.AAL)
	}
	if p.MaxAge > 0 {
		challenge += fmt.Sprintf(`, max_age="%d"`, p.MaxAge/time.Second)
	}
	return challenge
}
