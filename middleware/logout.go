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

// Logout revokes the session of the request's header token, or of every session
// cookie that it sent, even if that token has just been replaced. It then clears the
// cookie. With no session it succeeds, and a bound session needs no proof of its device. The
// revoke completes even if the client hangs up.
//
// If the request is cross-origin or a prefetch, or the store is unavailable, it returns a
// [*Refusal] and leaves the cookie, so that the user can try again.
func (m *Manager) Logout(w http.ResponseWriter, r *http.Request) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	if browser.IsPrefetch(r.Header) {
		return m.refuseCall(r, errPrefetch)
	}
	sources, s := m.sourcesOf(r), m.loadedState(r)
	header := headerToken(r, sources)
	key, hasToken := token.Key(cmp.Or(header, bearerToken(r, sources)))
	sentToken := hasToken || header != ""
	var keys []store.TokenKey
	if sources&Cookie != 0 && header == "" {
		held := lockRequest(w, r)
		keys = m.cookies.Keys(slices.Concat(r.Header["Cookie"], cookie.After(nil, w.Header())))
		held.Unlock()
	}
	usesCookie := len(keys) > 0 || (!sentToken && sources&Cookie != 0)
	if usesCookie && !m.passesOriginCheck(r) {
		return m.refuseCall(r, ErrCrossOrigin)
	}
	// A bearer token beside a cookie ends too: with the cookie gone, it would take over.
	if hasToken && !slices.Contains(keys, key) {
		keys = append(keys, key)
	}
	if s != nil && s.caller().record != nil && !slices.Contains(keys, s.caller().Key) { // the request has made it
		keys = append(keys, s.caller().Key)
	}
	if err := m.sessions.LogOut(r.Context(), keys); err != nil {
		return m.refuseCall(r, err)
	}
	defer lockRequest(w, r).Unlock()
	s.loggedOut(sentToken)
	stateFrom(r.Context()).revoked(keys)
	if usesCookie {
		m.cookies.ClearSession(w.Header())
		m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
		m.cookies.RemoveVisitor(w.Header(), r.Header["Cookie"])
		m.devices.Withdraw(w.Header(), r.Header["Cookie"])
	}
	return nil
}
