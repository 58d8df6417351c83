package cookie

import (
	"crypto/rand"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// promptLifetime is how long a user may spend on the login page before its prompt expires.
const promptLifetime = 15 * time.Minute

// SetPrompt sets the prompt cookie, which gives a browser a random secret just before its user
// reauthenticates. The cookie opens only together with the record's current token.
//
// Reauthentication replaces the session's token, and the response with the new token can get
// lost. So the new token is derived from the old token and the prompt. A browser that still
// has both can be recognized, while a copy of the old session cookie alone is worth nothing.
func (j *Jar) SetPrompt(h http.Header, record *store.Record) {
	// The next token must name the session's owner, which an imported token does not reveal.
	// The payload therefore begins with the owner.
	owner := store.OwnerOf(record.Session.Identity.ID)
	secret := []byte(rand.Text())
	payload := slices.Concat(owner[:], secret)

	set(h, j.prompt.seal(payload, record.Token.Hash[:], promptLifetime))
}

// RemovePrompt removes the prompt cookie, if there is one.
func (j *Jar) RemovePrompt(h http.Header, cookieLines []string) {
	j.prompt.remove(h, cookieLines)
}

// Prompt returns the prompt cookie that was issued for the token with the given key. It reports
// false unless the request has exactly one such cookie. The prompt may have expired.
func (j *Jar) Prompt(cookieLines []string, key store.TokenKey) (Opened, bool) {
	opened := j.prompt.open(cookieLines, key.Hash[:])
	if len(opened) != 1 {
		return Opened{}, false
	}
	return opened[0], true
}

// A Successor is the token that replaces a session's token when the user reauthenticates.
type Successor struct {
	Token string
	Key   store.TokenKey

	// PromptExpired reports whether the prompt from which Token is derived has expired.
	PromptExpired bool
}

// NextToken derives the successor of the token with the given key. It reports false unless the
// request has both the session cookie with that token and the prompt that was issued for it.
// The same two cookies always give the same successor.
func (j *Jar) NextToken(cookieLines []string, key store.TokenKey) (Successor, bool) {
	prompt, ok := j.Prompt(cookieLines, key)
	if !ok {
		return Successor{}, false
	}
	current := j.TokenOf(cookieLines, key)
	if current == "" {
		return Successor{}, false
	}

	// Use the secret that sealed the prompt, so that instances agree on the result while the
	// secrets are being rotated.
	signatures := j.Signatures("sessiongate next token v1 " + current + " " + string(prompt.Payload))
	signature := signatures[prompt.SecretIndex]

	// Each conversion takes the first 16 bytes.
	owner := store.Owner(prompt.Payload)
	next, nextKey := token.From(owner, [16]byte(signature))

	return Successor{
		Token:         next,
		Key:           nextKey,
		PromptExpired: prompt.Expired(),
	}, true
}
