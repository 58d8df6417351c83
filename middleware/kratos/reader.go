package kratos

import (
	"crypto/sha256"
	"strings"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const maxCookieBytes = 4096

// reader implements [backend.Reader]. Only Kratos can tell whether a credential is good, so each
// one is passed on as it was presented.
type reader struct {
	server   *server
	sessions *lifecycle.Sessions
}

// IsSessionCookie accepts the configured name. If there is none, it accepts Kratos's default name,
// "ory_kratos_session", and Ory Network's names, which begin with "ory_session_".
func (r reader) IsSessionCookie(suffix string) bool {
	if r.server.cookieName != "" {
		return suffix == ""
	}
	return suffix == "kratos_session" || strings.HasPrefix(suffix, "session_")
}

func (r reader) Cookie(suffix, value string) (backend.Credential, bool) {
	name := r.server.cookiePrefix() + suffix
	if len(value) > maxCookieBytes || !isPrintable(name) || !isPrintable(value) {
		return backend.Credential{}, false
	}
	return r.credential(name, value), true
}

func (r reader) Token(token string, _ store.TokenKey) backend.Credential {
	return r.credential("", token)
}

// credential prepares the look-up of a cookie, or of a token if cookieName is empty.
func (r reader) credential(cookieName, secret string) backend.Credential {
	l := &lookup{
		server:     r.server,
		cookieName: cookieName,
		secret:     secret,
		key:        keyOf(cookieName, secret),
	}
	return backend.Credential{
		Verified: cookie.Verified{Key: l.key},
		Sessions: r.sessions.RemoteFinder(l),
		Reissued: l.reissuedCookies,
	}
}

// keyOf hashes a credential together with its cookie's name, so that an answer for one cookie is
// never used for another cookie or for a token.
func keyOf(cookieName, secret string) store.TokenKey {
	// A credential of the usual size fits this buffer, and so costs no allocation.
	text := make([]byte, 0, 512)
	text = append(text, cookieName...)
	text = append(text, '=')
	text = append(text, secret...)
	return store.TokenKey{Hash: sha256.Sum256(text)}
}

// isPrintable reports whether text is visible ASCII, which can be sent on in a header.
func isPrintable(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}
