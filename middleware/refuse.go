package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/store"
)

// refuser turns verdicts into refusals.
type refuser struct {
	site          *returnurl.Site
	login         *returnurl.LoginPage
	stepUpWith401 bool
	toKratos      bool // whose login flow knows no level above aal2
	observer      observer
}

// refuse builds and reports the refusal for a verdict. Any other cause, such as a
// cancelled request, is returned as it is.
func (rf *refuser) refuse(ctx context.Context, to sender, v verdict) error {
	cause, p := v.cause, v.policy
	loginURL := func(refresh bool, level store.AAL) string {
		if rf.toKratos && level > store.AAL2 {
			return ""
		}
		return rf.login.URL(to.request, returnurl.Ask{Refresh: refresh, Level: level, ToCaller: !to.canReturn()})
	}
	if errors.Is(cause, ErrLevelTooLow) { // Kratos may say so whatever the route asks for
		p.AAL = max(p.AAL, store.AAL2)
	}
	f := &Refusal{Status: http.StatusForbidden, AAL: p.AAL, Browser: to.isBrowser, cause: cause, onlyJSON: to.callsEndpoint}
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
		if to.usedToken {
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
		f.ID, f.prefetched = "session_prefetch_declined", cmp.Or(rf.site.Requested(to.request), rf.site.Root())
	default:
		return cause
	}
	if rf.stepUpWith401 && f.challenge[0] != "" {
		f.Status = http.StatusUnauthorized
	}
	event := Event{Kind: EventRefusal, Reason: f.ID, Cause: f}
	if v.record != nil {
		s := &v.record.Session
		event.SessionID, event.IdentityID, event.AAL = s.ID, s.Identity.ID, s.AAL
	} else if s, ok := errors.AsType[*dbsc.UnprovenError](cause); ok {
		event.SessionID, event.IdentityID, event.AAL = s.SessionID, s.IdentityID, s.AAL
	}
	rf.observer.report(ctx, event)
	return f
}

// stepUpChallenge follows RFC 9470.
func stepUpChallenge(p Policy) string {
	var b strings.Builder
	b.WriteString(`Bearer error="insufficient_user_authentication"`)
	if p.AAL > store.AAL1 {
		fmt.Fprintf(&b, `, acr_values="%s"`, p.AAL)
	}
	if p.MaxAge > 0 {
		fmt.Fprintf(&b, `, max_age="%d"`, p.MaxAge/time.Second)
	}
	return b.String()
}
