package middleware

import (
	"cmp"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// browserCookies keeps a browser's session and prompt cookies in step with its session.
type browserCookies struct {
	*cookie.Jar
	sessions *lifecycle.Sessions
	login    *returnurl.LoginPage
}

func (b browserCookies) set(w http.ResponseWriter, tok string, record *store.Record) error {
	return b.SetSession(w.Header(), tok, record.Session.ExpiresAt, b.sessions.LifetimeOf(record).TransientCookie)
}

// update sets the cookies that a page load is due, and reports whether there were
// any. Other responses get none: a slow one could overwrite a newer cookie.
func (b browserCookies) update(w http.ResponseWriter, r *http.Request, c *credential) (changed bool) {
	if c.remote != nil {
		return c.remote.passOnCookies(w)
	}
	isGet := r.Method == http.MethodGet
	renew, prompt := c.recovered() || (c.outdated && isGet), isGet && b.login.IsRequested(r)
	if renew && browser.LoadsPage(r.Header) {
		changed = b.renew(w, r, c)
	}
	if prompt && (browser.FollowsRedirect(r.Header) || browser.IsHTMX(r.Header)) {
		changed = b.prompt(w, r, c) || changed
	}
	return changed
}

// renew re-issues c's cookie if it is outdated, and reports whether it did.
func (b browserCookies) renew(w http.ResponseWriter, r *http.Request, c *credential) bool {
	record := c.record.Load()
	if !c.outdated || record == nil {
		return false
	}
	tok := *cmp.Or(c.next, new(b.Token(c.cookie)))
	if key, _ := token.Key(tok); key != record.Token { // the request itself has replaced it
		return false
	}
	if b.set(w, tok, record) != nil {
		return false // the old one goes on working
	}
	// The browser would not know to replace a proof whose secret has been dropped.
	b.ResealProof(w.Header(), r.Header["Cookie"], record.Session.ID)
	if c.recovered() {
		b.RemovePrompt(w.Header(), r.Header["Cookie"])
	}
	return true
}

// succession derives the next token if the request has a prompt cookie.
func (b browserCookies) succession(r *http.Request, c *credential) lifecycle.Succession {
	tokens := lifecycle.Succession{Current: c.key}
	if c.recovered() {
		tokens.Next = *c.next
	} else if c.source == Cookie {
		if prompt, ok := b.Prompt(r.Header["Cookie"], c.key); ok && !prompt.Expired() {
			tokens.Next, _ = prompt.NextToken(b.Token(c.cookie))
		}
	}
	return tokens
}

// prompt sets the prompt cookie, and reports whether it did.
func (b browserCookies) prompt(w http.ResponseWriter, r *http.Request, c *credential) bool {
	record := c.record.Load()
	if record == nil || c.source != Cookie || c.remote != nil {
		return false
	}
	// A form that is shown again keeps its prompt, which a twin of this request may be using.
	if prompt, ok := b.Prompt(r.Header["Cookie"], record.Token); ok && !isRead(r) && !prompt.Expired() {
		return false
	}
	if c.recovered() { // the browser is about to lose the prompt that stands for its cookie
		b.renew(w, r, c)
	}
	b.SetPrompt(w.Header(), record)
	return true
}
