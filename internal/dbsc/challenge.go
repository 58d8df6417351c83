package dbsc

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

// A challenge is what a browser must sign to get a new proof cookie. It can be answered once.
//
// Issuing a challenge stores nothing. Answering one appends its id to the session's list of
// spent challenges, which keeps only the last maxSpent ids. An id that has dropped off the list
// must not become usable again, so each challenge also carries the id that was last in the list
// when the challenge was issued. While that id is still listed, so is every id that has been
// spent since. Once it has dropped off, the challenge is refused.
type challenge struct {
	id        string
	lastSpent string // empty if the session had spent no challenge
}

const (
	// challengeIDLength is in characters of base32. If two ids collide, the browser only has
	// to answer one more challenge.
	challengeIDLength = 8

	// maxSpent is the length of a session's list of spent challenges.
	maxSpent = 8

	// idSeparator stands between the ids in that list, and between the two in a challenge.
	idSeparator = "."
)

// errUnanswered means that the browser must be sent a new challenge.
var errUnanswered = errors.New("the proof answers no open challenge")

// newChallenge returns a sealed challenge for a session, given its list of spent challenges.
func (b *Binder) newChallenge(ref lifecycle.SessionRef, spent string) string {
	id := rand.Text()[:challengeIDLength]
	lastSpent := spent[strings.LastIndex(spent, idSeparator)+1:]

	payload := []byte(id + idSeparator + lastSpent)
	return b.challenges.Seal(payload, ref.ID[:], time.Now().Add(answerWithin))
}

// openChallenge reverses newChallenge. It reports false unless text was issued for this session
// and has not expired.
func (b *Binder) openChallenge(ref lifecycle.SessionRef, text string) (challenge, bool) {
	opened, ok := b.challenges.Open(text, ref.ID[:])
	if !ok || opened.Expired() {
		return challenge{}, false
	}

	id, lastSpent, _ := strings.Cut(string(opened.Payload), idSeparator)
	return challenge{id: id, lastSpent: lastSpent}, true
}

// spend returns the list of spent challenges with c added. It returns errUnanswered if c has
// been spent before, or if the list does not reach back far enough to tell.
func (c challenge) spend(spent string) (string, error) {
	// An empty list splits into one empty id. That id marks the session's start, and drops off
	// the list like any other.
	ids := strings.Split(spent, idSeparator)
	if slices.Contains(ids, c.id) || !slices.Contains(ids, c.lastSpent) {
		return "", errUnanswered
	}

	ids = append(ids, c.id)
	if len(ids) > maxSpent {
		ids = ids[len(ids)-maxSpent:]
	}
	return strings.Join(ids, idSeparator), nil
}
