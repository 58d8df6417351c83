package dbsc

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

// A challenge is good once. Handing one out stores nothing. Answering it adds its name to the
// session's short list of spent ones. Each challenge also holds the name that was last in that
// list when it was made: while that is still listed, so is every challenge spent since.
type challenge struct{ name, after string }

const (
	nameLength = 8 // of base 32; two that collide cost the browser one more round
	spentKept  = 8
	separator  = "."
)

var errUnanswered = errors.New("the proof answers no open challenge")

func (b *Binder) newChallenge(a lifecycle.SessionRef, spent string) string {
	last := spent[strings.LastIndex(spent, separator)+1:]
	return b.challenges.Seal([]byte(rand.Text()[:nameLength]+separator+last), a.ID[:], time.Now().Add(answerWithin))
}

// openChallenge fails unless text was made for this session, less than a minute ago.
func (b *Binder) openChallenge(a lifecycle.SessionRef, text string) (c challenge, ok bool) {
	opened, ok := b.challenges.Open(text, a.ID[:])
	c.name, c.after, _ = strings.Cut(string(opened.Payload), separator)
	return c, ok && !opened.Expired()
}

// spend adds c to the list, unless it may have been spent before.
func (c challenge) spend(spent string) (string, error) {
	names := strings.Split(spent, separator)
	if slices.Contains(names, c.name) || !slices.Contains(names, c.after) {
		return "", errUnanswered
	}
	names = append(names, c.name)
	return strings.Join(names[max(0, len(names)-spentKept):], separator), nil
}
