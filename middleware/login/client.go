package login

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// A sent code and a passkey's challenge work only for the client that asked for them. For a browser, that
// is whoever holds a cookie. For an API client, it is whoever knows the id of the native flow.

// browserIDLifetime is how long a browser keeps its id after it last came to the page. The cookie is not
// transient, because a phone may close the browser while its user is in the mail app.
const browserIDLifetime = time.Hour

// tiesToClients reports whether the flow has a method that needs a client's id.
func (f *Flow) tiesToClients() bool {
	return f.opts.SendCode != nil || f.opts.Passkeys != nil
}

// identifyBrowser sets s.clientID from the browser's cookie, and renews that cookie. The id stays the
// same however often the page is shown, so all tabs share it.
func (s *step) identifyBrowser(w http.ResponseWriter) {
	if !s.tiesToClients() || s.clientID != "" {
		return
	}

	id := s.browserCookie.Get(s.r.Header["Cookie"])

	// The page has been open for so long that the cookie has gone. Both requests of a double click must
	// still arrive at one id.
	if id == "" && s.r.Method == http.MethodPost {
		id = s.formCookie.Get(s.r.Header["Cookie"])
	}
	id = cmp.Or(id, rand.Text())

	s.browserCookie.Set(w.Header(), id, browserIDLifetime)
	s.clientID = "browser " + id
}

// forgetBrowser takes the id from a browser that has just signed in. Any code that it has not used is
// then out of reach, so the next person at the browser does not see whom it was for.
func (s *step) forgetBrowser(w http.ResponseWriter) {
	s.browserCookie.Remove(w.Header(), s.r.Header["Cookie"])
}

// identifyFlow sets s.clientID for an API client. flowID is empty if the request has named no flow.
func (s *step) identifyFlow(flowID string) error {
	if flowID != "" {
		s.clientID = "flow " + flowID
		return nil
	}

	if s.method.name == store.MethodCode || s.method.name == store.MethodPasskey {
		return malformed("The method " + s.method.name + " needs a flow. Start one with a GET, and post to its ui.action.")
	}
	return nil
}

// clientAndSession names the client and, at a prompt, its session.
func (s *step) clientAndSession() string {
	if s.intent.Session == nil {
		return s.clientID
	}
	return s.clientID + " session " + s.intent.Session.ID.String()
}
