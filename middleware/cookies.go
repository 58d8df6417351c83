package middleware

import (
	"cmp"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

func (m *Manager) setCookie(w http.ResponseWriter, tok string, record *store.Record) error {
	return m.cookies.SetSession(w.Header(), tok, record.Session.ExpiresAt, m.sessions.LifetimeOf(record).TransientCookie)
}

// update sets the cookies that a page load is due, and reports whether there were
// any. Other responses get none: a slow one could overwrite a newer cookie.
func (m *Manager) updateCookies(w http.ResponseWriter, r *http.Request, c *credential) (changed bool) {
	if c.Reissued != nil {
		for _, line := range c.Reissued() {
			w.Header().Add("Set-Cookie", line)
			changed = true
		}
	}
	isGet := r.Method == http.MethodGet
	renew, prompt := c.recovered() || (c.outdated && isGet), isGet && m.loginPage.IsRequested(r)
	if renew && browser.LoadsPage(r.Header) {
		changed = m.renewCookie(w, r, c) || changed
	}
	if prompt && (browser.FollowsRedirect(r.Header) || browser.IsHTMX(r.Header)) {
		changed = m.setPrompt(w, r, c) || changed
	}
	return changed
}

// renew re-issues c's cookie if it is outdated, and reports whether it did.
func (m *Manager) renewCookie(w http.ResponseWriter, r *http.Request, c *credential) bool {
	record := c.record.Load()
	if !c.outdated || record == nil || m.backend.ReadOnly != nil {
		return false
	}
	tok := *cmp.Or(c.next, new(m.cookies.Token(c.cookie)))
	if key, _ := token.Key(tok); key != record.Token { // the request itself has replaced it
		return false
	}
	if m.setCookie(w, tok, record) != nil {
		return false // the old one goes on working
	}
	// The browser would not know to replace a proof whose secret has been dropped.
	m.cookies.ResealProof(w.Header(), r.Header["Cookie"], record.Session.ID)
	if c.recovered() {
		m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
	}
	return true
}

// succession derives the next token if the request has a prompt cookie.
func (m *Manager) succession(r *http.Request, c *credential) lifecycle.Succession {
	tokens := lifecycle.Succession{Current: c.Key}
	if c.recovered() {
		tokens.Next = *c.next
	} else if c.source == Cookie {
		if prompt, ok := m.cookies.Prompt(r.Header["Cookie"], c.Key); ok && !prompt.Expired() {
			tokens.Next, _ = prompt.NextToken(m.cookies.Token(c.cookie))
		}
	}
	return tokens
}

// prompt sets the prompt cookie, and reports whether it did.
func (m *Manager) setPrompt(w http.ResponseWriter, r *http.Request, c *credential) bool {
	record := c.record.Load()
	if record == nil || c.source != Cookie || m.backend.ReadOnly != nil {
		return false
	}
	// A form that is shown again keeps its prompt, which a twin of this request may be using.
	if prompt, ok := m.cookies.Prompt(r.Header["Cookie"], record.Token); ok && !isRead(r) && !prompt.Expired() {
		return false
	}
	if c.recovered() { // the browser is about to lose the prompt that stands for its cookie
		m.renewCookie(w, r, c)
	}
	m.cookies.SetPrompt(w.Header(), record)
	return true
}
