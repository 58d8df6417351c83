package middleware

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Logout revokes the request's session and clears the session cookie. If the request has an
// X-Session-Token, that token's session is revoked. Otherwise the sessions of all its session
// cookies and of its bearer token are. This works even for a token that has just been replaced, and
// for a bound session that lacks its device's proof.
//
// Logout succeeds if there is no session, and completes even if the client hangs up. If the request
// is cross-origin or a prefetch, or if the store is unavailable, it returns a [*Refusal] and leaves
// the cookie in place, so that the user can try again.
func (m *Manager) Logout(w http.ResponseWriter, r *http.Request) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}

	s := m.loadedState(r)
	if browser.IsPrefetch(r.Header) {
		return m.refuseCaller(r, s, errPrefetch)
	}

	plan := m.planLogout(w, r, s)
	if plan.usesCookie && !m.passesOriginCheck(r) {
		return m.refuseCaller(r, s, ErrCrossOrigin)
	}

	if err := m.sessions.LogOut(m.contextOf(r), plan.keys); err != nil {
		return m.refuseCaller(r, s, err)
	}

	lock := lockRequest(w, r)
	defer lock.Unlock()

	if s != nil {
		s.clearSession(plan.sentToken)
	}
	dropRevoked(r.Context(), plan.keys)

	if plan.usesCookie {
		m.cookies.ClearSession(w.Header())
		m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
		m.cookies.RemoveVisitor(w.Header(), r.Header["Cookie"])
		m.cookies.BeginEpoch(w.Header(), r.Header["Cookie"])
		m.devices.Withdraw(w.Header(), r.Header["Cookie"])
	}
	return nil
}

// logoutPlan is what one call of Logout has to do.
type logoutPlan struct {
	keys       []store.TokenKey // the tokens whose sessions are to be revoked
	sentToken  bool             // the request has a token in a header
	usesCookie bool             // the request comes from a browser, whose cookies are to be cleared
}

func (p *logoutPlan) add(key store.TokenKey) {
	if !slices.Contains(p.keys, key) {
		p.keys = append(p.keys, key)
	}
}

// planLogout chooses the tokens to revoke. It reads the request itself, and not only its caller,
// because a token that no longer counts may still lead to a live session. s may be nil.
func (m *Manager) planLogout(w http.ResponseWriter, r *http.Request, s *state) logoutPlan {
	sources := m.sourcesOf(r)
	acceptsCookie := sources&Cookie != 0
	inHeader := headerToken(r, sources)
	tokenKey, hasToken := token.Key(cmp.Or(inHeader, bearerToken(r, sources)))

	plan := logoutPlan{sentToken: hasToken || inHeader != ""}

	// An X-Session-Token takes precedence over cookies, which are then left alone.
	if acceptsCookie && inHeader == "" {
		plan.keys = m.sessionCookieKeys(w, r)
	}
	plan.usesCookie = len(plan.keys) > 0 || (acceptsCookie && !plan.sentToken)

	// A bearer token beside a cookie ends too, because it would take over once the cookie is gone.
	if hasToken {
		plan.add(tokenKey)
	}

	// The request may itself have started a session, whose token is in none of its headers.
	if s != nil {
		if c := s.caller(); c.record != nil {
			plan.add(c.Key)
		}
	}
	return plan
}

// sessionCookieKeys returns the keys of the session cookies that r has sent or w is about to set.
func (m *Manager) sessionCookieKeys(w http.ResponseWriter, r *http.Request) []store.TokenKey {
	lock := lockRequest(w, r)
	defer lock.Unlock()

	aboutToSet := cookie.After(nil, w.Header())
	return m.cookies.Keys(slices.Concat(r.Header["Cookie"], aboutToSet))
}
