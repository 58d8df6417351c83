package middleware

import (
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// stateAfter is stateOf for a call that sets cookies. Without Load or a gate, only the
// response remembers what the request has done. The caller has locked the request.
func (m *Manager) stateAfter(w http.ResponseWriter, r *http.Request) *state {
	if w != nil && stateFrom(r.Context()).of(m) == nil {
		r = r.Clone(r.Context())
		r.Header["Cookie"] = cookie.After(r.Header["Cookie"], w.Header())
	}
	s, _ := m.stateOf(r, allSources)
	return s
}

func (m *Manager) setCookie(w http.ResponseWriter, tok string, record *store.Record) error {
	return m.cookies.SetSession(w.Header(), tok, record.Session.ExpiresAt, m.sessions.LifetimeOf(record).TransientCookie)
}

// hasOurCookie reports whether c is a session whose cookies are m's to write.
func (m *Manager) hasOurCookie(c *caller) bool {
	return c.record != nil && c.source == Cookie && m.backend.ReadOnly == nil
}

func (c *caller) cookieIsOutdated() bool {
	return c.recovered() || c.Outdated(c.record.Session.ExpiresAt)
}

// updateCookies keeps a browser's cookies in step with its session, and reports whether it
// set any. Only a page load gets a new one: a slow response could overwrite a newer cookie.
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
	isGet := r.Method == http.MethodGet
	if (isGet || c.recovered()) && c.cookieIsOutdated() && browser.LoadsPage(r.Header) {
		changed = m.renewCookie(w, r, c)
	}
	if isGet && m.loginPage.IsRequested(r) && (browser.FollowsRedirect(r.Header) || browser.IsHTMX(r.Header)) {
		changed = m.setPrompt(w, r, c) || changed
	}
	if m.cookies.HasVisitor(r.Header["Cookie"]) { // set by a write that overlapped the login
		m.cookies.RemoveVisitor(w.Header(), r.Header["Cookie"])
		return true
	}
	return changed
}

// renewCookie re-issues c's cookie if it is outdated, and reports whether it did.
func (m *Manager) renewCookie(w http.ResponseWriter, r *http.Request, c *caller) bool {
	if !m.hasOurCookie(c) || !c.cookieIsOutdated() {
		return false
	}
	tok := m.cookies.TokenOf(r.Header["Cookie"], c.Key) // empty if the request itself has replaced it
	if c.recovered() {
		tok = m.tokenRotation(r, c).Next
	}
	if tok == "" || m.setCookie(w, tok, c.record) != nil {
		return false // the old one goes on working
	}
	// The browser would not know to replace a proof whose secret has been dropped.
	m.cookies.ResealDeviceProof(w.Header(), r.Header["Cookie"], c.record.Session.ID)
	if c.recovered() {
		m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
	}
	return true
}

// tokenRotation derives the next token if the request has a prompt cookie.
func (m *Manager) tokenRotation(r *http.Request, c *caller) lifecycle.TokenRotation {
	tokens := lifecycle.TokenRotation{Current: c.Key}
	if next, ok := m.cookies.NextToken(r.Header["Cookie"], c.Key); ok && c.source == Cookie && (c.recovered() || !next.PromptExpired) {
		tokens.Next = next.Token
	}
	return tokens
}

// setPrompt sets the prompt cookie, and reports whether it did.
func (m *Manager) setPrompt(w http.ResponseWriter, r *http.Request, c *caller) bool {
	if !m.hasOurCookie(c) {
		return false
	}
	// A form that is shown again keeps its prompt, which a twin of this request may be using.
	if prompt, ok := m.cookies.Prompt(r.Header["Cookie"], c.record.Token); ok && !isRead(r) && !prompt.Expired() {
		return false
	}
	if c.recovered() { // the browser is about to lose the prompt that stands for its cookie
		m.renewCookie(w, r, c)
	}
	m.cookies.SetPrompt(w.Header(), c.record)
	return true
}
