package cookie

import (
	"crypto/rand"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

const promptLifetime = 15 * time.Minute

// SetPrompt gives the browser a fresh secret just before it reauthenticates, which counts only
// beside the record's token. The new token is derived from it, so a browser that loses the
// response can still be recognised, while a copy of its old cookie alone is worth nothing.
func (j *Jar) SetPrompt(h http.Header, record *store.Record) {
	owner := store.OwnerOf(record.Session.Identity.ID) // an imported token names none
	set(h, j.prompt.seal(append(owner[:], rand.Text()...), record.Token.Hash[:], promptLifetime))
}

// RemovePrompt removes the prompt cookie, if there is one.
func (j *Jar) RemovePrompt(h http.Header, cookieLines []string) { j.prompt.remove(h, cookieLines) }

// Prompt returns the request's prompt for a token, if it has exactly one. It may have expired.
func (j *Jar) Prompt(cookieLines []string, key store.TokenKey) (Opened, bool) {
	opened := j.prompt.open(cookieLines, key.Hash[:])
	if len(opened) != 1 {
		return Opened{}, false
	}
	return opened[0], true
}

// Successor is the token that follows the one for which a prompt was issued.
type Successor struct {
	Token         string
	Key           store.TokenKey
	PromptExpired bool
}

// NextToken derives it from the request's session cookie for key, and the prompt beside that.
func (j *Jar) NextToken(cookieLines []string, key store.TokenKey) (Successor, bool) {
	prompt, ok := j.Prompt(cookieLines, key)
	if !ok {
		return Successor{}, false
	}
	current := j.TokenOf(cookieLines, key)
	secret := j.Signatures("sessiongate next token v1 " + current + " " + string(prompt.Payload))[prompt.secret]
	next, nextKey := token.From(store.Owner(prompt.Payload), [16]byte(secret))
	return Successor{next, nextKey, prompt.Expired()}, current != ""
}
