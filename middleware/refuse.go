package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/store"
)

// refuse returns the [*Refusal] for a decision, and reports it to Config.OnEvent. If the decision's
// cause is no reason for a refusal, as when the request was cancelled, refuse returns that cause.
// r is nil for a call of CheckToken.
func (m *Manager) refuse(ctx context.Context, r *http.Request, d decision) error {
	refusal := m.newRefusal(r, d)
	if refusal == nil {
		return d.cause
	}

	if r != nil {
		ctx = m.contextOf(r)
	}
	m.sessions.Report(ctx, refusalEvent(refusal, d))
	return refusal
}

// refuseCall is like refuse, for a call that has failed without judging the caller's session.
func (m *Manager) refuseCall(r *http.Request, cause error) error {
	return m.refuse(r.Context(), r, decision{cause: cause})
}

// refuseCaller is like refuseCall, for a call that would have acted on the session in s. The event
// names that session. s may be nil.
func (m *Manager) refuseCaller(r *http.Request, s *state, cause error) error {
	d := decision{cause: cause}
	if s != nil {
		c := s.caller()
		d.record = c.record
		d.source = c.source
	}
	return m.refuse(r.Context(), r, d)
}

// newRefusal describes a decision's cause to the client. It returns nil if it does not know the cause.
func (m *Manager) newRefusal(r *http.Request, d decision) *Refusal {
	// A pending login, or Kratos, makes the level too low even at a route that asks for none.
	if errors.Is(d.cause, ErrLevelTooLow) {
		d.policy.AAL = max(d.policy.AAL, store.AAL2)
	}

	f := &Refusal{
		Status:   http.StatusForbidden,
		AAL:      d.policy.AAL,
		Browser:  r != nil && m.isBrowser(r),
		cause:    d.cause,
		onlyJSON: d.atEndpoint,
	}

	switch {
	// This case comes first, because an outage may wrap any other error.
	case errors.Is(d.cause, ErrStoreUnavailable):
		f.Status = oryerror.Unavailable.Status
		f.ID = oryerror.Unavailable.ID
		f.message = oryerror.Unavailable.Message
		f.advice = oryerror.Unavailable.Reason

	case deviceProofIsDelayed(d.cause):
		f.Status = http.StatusServiceUnavailable
		f.ID = "session_device_unconfirmed"
		f.message = "The browser could not confirm this device just now."
		f.advice = "Try again in a moment."

	case errors.Is(d.cause, ErrNoSession):
		f.Status = http.StatusUnauthorized
		f.ID = "session_inactive"
		f.message = "There is no active session."
		f.advice = "Sign in first."
		f.RedirectURL = m.loginURL(r, d, returnurl.Ask{})
		f.challenge[0] = signInChallenge(d.source)

	case errors.Is(d.cause, ErrLevelTooLow):
		f.ID = "session_aal2_required"
		f.message = "The session's assurance level is too low."
		f.advice = "Complete a method of level " + d.policy.AAL.String() + "."
		f.RedirectURL = m.loginURL(r, d, returnurl.Ask{Level: d.policy.AAL})
		f.challenge[0] = stepUpChallenge(d.policy)

	case errors.Is(d.cause, ErrNotPrivileged):
		f.ID = "session_refresh_required"
		f.message = "The last authentication is too old."
		f.advice = "Authenticate again."
		f.RedirectURL = m.loginURL(r, d, returnurl.Ask{Level: d.policy.AAL, Refresh: true})
		f.challenge[0] = stepUpChallenge(d.policy)

	case errors.Is(d.cause, ErrCrossOrigin):
		f.ID = "security_csrf_violation"
		f.message = "The request came from another site."
		f.advice = "Send it from this site, or use a session token."

	case errors.Is(d.cause, ErrOtherUser):
		f.Status = http.StatusConflict
		f.ID = "session_user_changed"
		f.message = "The request was not made for the user who is now signed in."
		f.advice = "Load the page again."

		// A link to a fragment of the page that is already open would load nothing.
		page, _, _ := strings.Cut(m.site.SentFrom(r), "#")
		f.stalePageURL = cmp.Or(page, m.site.Root())

	case errors.Is(d.cause, errPrefetch):
		f.ID = "session_prefetch_declined"
		f.prefetchedURL = cmp.Or(m.site.Requested(r), m.site.Root())

	default:
		return nil
	}

	if m.cfg.StepUpWith401 && f.challenge[0] != "" {
		f.Status = http.StatusUnauthorized
	}
	return f
}

// loginURL returns the address of the login page for a refused request. It returns "" if that page
// cannot lead to the level that is asked for.
func (m *Manager) loginURL(r *http.Request, d decision, ask returnurl.Ask) string {
	if ask.Level > m.backend.MaxLevel {
		return ""
	}

	// A write is never sent again, and a user cannot return to an API endpoint or to a part of a
	// page. In those cases the user returns to the page that made the request.
	if r != nil {
		ask.ToReferrer = !isRead(r) || d.atEndpoint || browser.IsFragment(r.Header)
	}
	return m.loginPage.URL(r, ask)
}

// signInChallenge returns the WWW-Authenticate value of RFC 6750 for a request with no live session.
func signInChallenge(source Source) string {
	if source&tokenSources != 0 {
		return `Bearer error="invalid_token"`
	}
	return "Bearer"
}

// stepUpChallenge returns the WWW-Authenticate value of RFC 9470 for a policy that was not met.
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

func refusalEvent(refusal *Refusal, d decision) lifecycle.Event {
	event := lifecycle.Event{Kind: string(EventRefusal), Reason: refusal.ID, Cause: refusal}

	if d.record != nil {
		event.SessionID = d.record.Session.ID
		event.IdentityID = d.record.Session.Identity.ID
		event.AAL = d.record.Session.AAL
		return event
	}

	// A bound session without its proof counts as none, but its cookie may have been stolen. So the
	// event says whose session it was.
	if unproven, ok := errors.AsType[*dbsc.UnprovenError](d.cause); ok {
		event.SessionID = unproven.SessionID
		event.IdentityID = unproven.IdentityID
		event.AAL = unproven.AAL
	}
	return event
}

// turnAway writes the response to a request for which refuse has returned err.
func (m *Manager) turnAway(w http.ResponseWriter, r *http.Request, s *state, isNew bool, err error) {
	refusal, ok := errors.AsType[*Refusal](err)
	if !ok {
		answerEndedContext(w, err)
		return
	}

	if m.cfg.ErrorHandler == nil {
		refusal.ServeHTTP(w, r)
		return
	}

	// The application's handler runs as any other does, so that it can call SessionFrom.
	caching.Forbid(w.Header())
	s.serve(w, r, isNew, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.cfg.ErrorHandler(w, r, refusal)
	}))
}

// answerEndedContext answers a request whose context ended before its session was checked.
func answerEndedContext(w http.ResponseWriter, err error) {
	// After a deadline, the client is still there and may try again.
	if errors.Is(err, context.DeadlineExceeded) {
		oryerror.Unavailable.Write(w)
		return
	}

	// The client has gone, so the status is only for the access log.
	caching.Forbid(w.Header())
	w.WriteHeader(oryerror.StatusClientClosed)
}

// isBrowser reports whether r loads a page, and so can be sent to the login page.
func (m *Manager) isBrowser(r *http.Request) bool {
	sources := m.sourcesOf(r)
	if sources&Cookie == 0 || !browser.FollowsRedirect(r.Header) {
		return false
	}
	return headerToken(r, sources) == "" && bearerToken(r, sources) == ""
}

func isRead(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead
}
