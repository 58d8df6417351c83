package middleware

import (
	"cmp"
	"crypto/subtle"
	"encoding/base64"
	"io"
	"net/http"
	"reflect"

	"github.com/sessiongate/sessiongate/internal/formfield"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

// A request names the user that its page was made for in this header, or in this field of its form.
const (
	userHeader = "X-Session-User"
	userField  = "sg_user"
)

// userTokenBytes is how much of the keyed hash a user token keeps.
const userTokenBytes = 16

// UserToken returns a short text that stands for the request's user, for routes with
// [Policy.SameUser]. Put it into a hidden field named sg_user, which in a multipart form must come
// before the files. A script can send it in the header X-Session-User instead.
//
// The token is a keyed hash of the identity's id. It stays good after a step-up, after a new login by
// the same user, and for as long as the secret that made it is among [Config.Secrets]. It is no
// secret, and no defense against cross-site request forgery.
//
// UserToken returns "" if the request has no live session, or if the Manager has no secrets.
func (m *Manager) UserToken(r *http.Request) string {
	if !m.cookies.HasSecret() {
		return ""
	}

	// A session that cannot be confirmed counts as none. The store's failure has been logged.
	s, _ := m.stateOf(r, allSources)
	record, _ := s.liveRecord(r.Context())
	if record == nil || lifecycle.IsPending(record) {
		return ""
	}
	return m.userTokens(record.Session.Identity.ID)[0]
}

// userTokens returns an identity's token under each secret, in the order of the secrets.
func (m *Manager) userTokens(identityID string) []string {
	var tokens []string
	for _, signature := range m.cookies.Signatures("sessiongate user v1 " + identityID) {
		tokens = append(tokens, base64.RawURLEncoding.EncodeToString(signature[:userTokenBytes]))
	}
	return tokens
}

// isOtherUsersToken reports whether a token was sent, and is none of the identity's.
func (m *Manager) isOtherUsersToken(sent, identityID string) bool {
	if sent == "" {
		return false
	}

	for _, valid := range m.userTokens(identityID) {
		if subtle.ConstantTimeCompare([]byte(sent), []byte(valid)) == 1 {
			return false
		}
	}
	return true
}

// checkSameUser returns [ErrOtherUser] unless r is safe, or has a token and names only this identity.
// It returns the context's error if the client went away before its token had arrived.
func (s *state) checkSameUser(r *http.Request, identityID string) error {
	if isRead(r) || r.Method == http.MethodOptions {
		return nil
	}
	if s.namesOtherUser(r, identityID) {
		return ErrOtherUser
	}

	hasToken := r.Header.Get(userHeader) != "" || s.userTokenInForm(r) != ""
	if !hasToken {
		return cmp.Or(r.Context().Err(), ErrOtherUser)
	}
	return nil
}

// namesOtherUser reports whether r has a token that is not the identity's. A right header does not
// excuse a wrong field, because a script may have brought the header up to date and left the form.
func (s *state) namesOtherUser(r *http.Request, identityID string) bool {
	// The header goes first, so that a request which it refuses need not send its body.
	for _, sent := range r.Header[userHeader] {
		if s.manager.isOtherUsersToken(sent, identityID) {
			return true
		}
	}
	return s.manager.isOtherUsersToken(s.userTokenInForm(r), identityID)
}

// userTokenInForm returns the token in r's form, or "". It remembers the answer, because by the time
// of a later check the handler may have read the body.
func (s *state) userTokenInForm(r *http.Request) string {
	if known := s.formUserToken.Load(); known != nil {
		return *known
	}

	sent := formfield.Peek(r, userField)
	s.formUserToken.Store(&sent)
	return sent
}

// shareBody gives r's body to the requests that Load and gates have passed on, if they still have the
// body that it replaces. A handler may have checked a copy of its request, such as one with a deadline.
func (s *state) shareBody(r *http.Request, replaced io.ReadCloser) {
	if replaced == nil || !reflect.ValueOf(replaced).Comparable() || r.Body == replaced {
		return
	}

	for ; s != nil; s = s.outer {
		if s.request.Body == replaced {
			s.request.Body = r.Body
		}
	}
}
