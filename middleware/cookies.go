package middleware

import (
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// currentState returns a state whose caller reflects what the request has done so far, such as a
// login. w may be nil. The request must be locked.
func (m *Manager) currentState(w http.ResponseWriter, r *http.Request) *state {
	// Without Load or a gate, only the response remembers what the request has done. So the caller
	// is identified by the cookies that the browser will hold once it has read that response.
	if w != nil && !m.isLoaded(r) {
		r = r.Clone(r.Context())
		r.Header["Cookie"] = cookie.After(r.Header["Cookie"], w.Header())
	}

	s, _ := m.stateOf(r, allSources)
	return s
}

func (m *Manager) setSessionCookie(w http.ResponseWriter, tok string, record *store.Record) error {
	isTransient := m.sessions.LifetimeOf(record).TransientCookie
	return m.cookies.SetSession(w.Header(), tok, lifecycle.ExpiresAt(record), isTransient)
}

// hasOurCookie reports whether c has a session in a cookie that m, and not Kratos, writes.
func (m *Manager) hasOurCookie(c *caller) bool {
	return c.record != nil && c.source == Cookie && m.backend.ReadOnly == nil
}

// cookieIsOutdated reports whether the browser's cookie differs from the one that it would be given
// now, for example because the session has been extended or the secrets have been rotated.
func (c *caller) cookieIsOutdated() bool {
	return c.isRecovered() || c.Outdated(lifecycle.ExpiresAt(c.record))
}

// updateCookies keeps a browser's cookies in step with its session, and reports whether it set any.
func (m *Manager) updateCookies(w http.ResponseWriter, r *http.Request, c *caller) (changed bool) {
	if c.Reissued != nil {
		for _, line := range c.Reissued() {
			w.Header().Add("Set-Cookie", line)
			changed = true
		}
	}
	if !m.hasOurCookie(c) {
		return changed
	}

	if shouldRenewCookie(r, c) && m.renewCookie(w, r, c) {
		changed = true
	}

	if m.showsLoginPage(r) && m.setPrompt(w, r, c) {
		changed = true
	}

	// A signed-in browser has a visitor's cookie only if a write overlapped the login.
	if m.cookies.HasVisitor(r.Header["Cookie"]) {
		m.cookies.RemoveVisitor(w.Header(), r.Header["Cookie"])
		changed = true
	}
	return changed
}

// shouldRenewCookie reports whether the response to r is to replace an outdated cookie. Only a page
// load does, because a slow response to a background request could overwrite a newer cookie.
func shouldRenewCookie(r *http.Request, c *caller) bool {
	// A browser that has lost its new cookie may be sending its form again, and needs the cookie now.
	if r.Method != http.MethodGet && !c.isRecovered() {
		return false
	}
	return c.cookieIsOutdated() && browser.LoadsPage(r.Header)
}

// showsLoginPage reports whether a browser is fetching the page at Config.LoginURL to show it.
func (m *Manager) showsLoginPage(r *http.Request) bool {
	if r.Method != http.MethodGet || !m.loginPage.IsRequested(r) {
		return false
	}
	return browser.FollowsRedirect(r.Header) || browser.IsHTMX(r.Header)
}

// renewCookie issues c's cookie again if it is outdated, and reports whether it did.
func (m *Manager) renewCookie(w http.ResponseWriter, r *http.Request, c *caller) bool {
	if !m.hasOurCookie(c) || !c.cookieIsOutdated() {
		return false
	}

	cookieLines := r.Header["Cookie"]
	tok := m.cookies.TokenOf(cookieLines, c.Key)
	if c.isRecovered() {
		tok = m.tokenRotation(r, c).Next
	}
	if tok == "" {
		// This request has itself replaced the token, and has set the cookie.
		return false
	}

	if err := m.setSessionCookie(w, tok, c.record); err != nil {
		// The old cookie goes on working.
		return false
	}

	// The device's proof is sealed again too. If its secret were dropped, the browser would not
	// know that it needs a new one.
	m.cookies.ResealDeviceProof(w.Header(), cookieLines, c.record.Session.ID)

	if c.isRecovered() {
		m.cookies.RemovePrompt(w.Header(), cookieLines)
	}
	return true
}

// tokenRotation says how a reauthentication is to replace c's token. If the request has a prompt
// cookie, the next token is derived from it, so that the browser can survive a lost response.
func (m *Manager) tokenRotation(r *http.Request, c *caller) lifecycle.TokenRotation {
	rotation := lifecycle.TokenRotation{Current: c.Key}
	if c.source != Cookie {
		return rotation
	}

	// An expired prompt starts no new rotation, but still stands for one that has been made.
	next, ok := m.cookies.NextToken(r.Header["Cookie"], c.Key)
	if ok && (!next.PromptExpired || c.isRecovered()) {
		rotation.Next = next.Token
	}
	return rotation
}

// setPrompt sets the prompt cookie, from which the session's next token will be derived. It reports
// whether it did.
func (m *Manager) setPrompt(w http.ResponseWriter, r *http.Request, c *caller) bool {
	if !m.hasOurCookie(c) {
		return false
	}

	// A form that is shown again after a POST keeps its prompt, because the other request of a
	// double click may be using it.
	prompt, hasPrompt := m.cookies.Prompt(r.Header["Cookie"], c.record.Token)
	if hasPrompt && !isRead(r) && !prompt.Expired() {
		return false
	}

	// A recovered browser is about to lose the old prompt, which has stood in for its cookie.
	if c.isRecovered() {
		m.renewCookie(w, r, c)
	}

	m.cookies.SetPrompt(w.Header(), c.record)
	return true
}
