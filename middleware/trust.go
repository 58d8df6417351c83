package middleware

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// trustPolicy is what a session must meet before its browser can be trusted.
var trustPolicy = Policy{AAL: store.AAL2, MaxAge: 5 * time.Minute}

// TrustBrowser lets the user skip the second factor when they next sign in with this browser. The trust
// lasts for [Config.TrustBrowserFor] from the time of the factor, and using it does not renew it. It
// sets a cookie, so call it before writing the response. Package login calls it if the user asks.
//
// [Manager.Login] then starts the user's sessions at aal2. Such a session lists the original second
// factor first, with its original time and with {"trusted_browser":true} as its Extra. So a gate that
// asks for a recent second factor still prompts.
//
// Trust survives a logout. [Manager.RevokeAll], [Manager.Revoke] of any of the user's sessions, and a
// [Manager.UpdateIdentity] that disables the user end it in all of the user's browsers.
//
// The request's session must be in the cookie, and must itself have completed a second factor in the
// last five minutes. Otherwise TrustBrowser returns a [*Refusal], as it does if the store fails or if
// one of the user's sessions is revoked during the call.
func (m *Manager) TrustBrowser(w http.ResponseWriter, r *http.Request) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	if m.cfg.TrustBrowserFor == 0 {
		return errors.New("sessiongate: TrustBrowser needs Config.TrustBrowserFor")
	}

	lock := lockRequest(w, r)
	s := m.currentState(w, r)
	lock.Unlock()

	d := s.decide(r.Context(), r, false, trustPolicy)
	if d.cause == nil {
		d.policy = trustPolicy
		d.cause = m.trustBrowser(w, r, d)
	}
	if d.cause != nil {
		return m.refuse(r.Context(), r, d)
	}
	return nil
}

// trustBrowser trusts the browser of a session that has met trustPolicy, or returns the cause of a refusal.
func (m *Manager) trustBrowser(w http.ResponseWriter, r *http.Request, d decision) error {
	// A token does not show which browser the session belongs to, if any.
	if d.source != Cookie {
		return ErrNoSession
	}

	factor, ok := recentSecondFactor(&d.record.Session)
	if !ok {
		return ErrNotPrivileged
	}

	trust, err := m.sessions.NewTrust(r.Context(), d.record, factor)
	if errors.Is(err, lifecycle.ErrNotTrusted) {
		return ErrNotPrivileged
	}
	if err != nil {
		return err
	}

	lock := lockRequest(w, r)
	defer lock.Unlock()

	m.cookies.AddTrust(w.Header(), r.Header["Cookie"], cookie.Trust(trust))
	return nil
}

// recentSecondFactor returns the latest method that meets trustPolicy. A factor that the session has
// skipped does not count, or trust could renew itself.
func recentSecondFactor(session *store.Session) (store.Method, bool) {
	for _, method := range slices.Backward(lifecycle.OwnMethods(session)) {
		if method.Level() >= trustPolicy.AAL && time.Since(method.CompletedAt) < trustPolicy.MaxAge {
			return method, true
		}
	}
	return store.Method{}, false
}

// trustIn returns the trust that a browser holds for an identity, or nil.
func (m *Manager) trustIn(cookieLines []string, identityID string) *lifecycle.Trust {
	if m.cfg.TrustBrowserFor == 0 {
		return nil
	}

	trust, ok := m.cookies.TrustOf(cookieLines, store.OwnerOf(identityID))
	if !ok {
		return nil
	}
	return new(lifecycle.Trust(trust))
}
