package login

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/keyedlock"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// The recent tries at one subject, an identifier's password or an identity's codes, are one value
// in the store. A try is added before its secret is checked, so parallel guesses gain nothing,
// and is taken out again unless it was wrong.

const (
	guessesName = "guesses v1"
	// turnLifetime is how long a try that is never settled, as when its instance dies, is in the way.
	turnLifetime = 30 * time.Second
	maxWait      = 10 * time.Second
	// longestWindow is how long a wrong try is kept.
	longestWindow = time.Hour
)

// limit allows so many wrong tries in any window of that length.
type limit struct {
	tries    int
	window   time.Duration
	known    bool // is for browsers that have got it right before, and not for anyone else
	fromEach bool // is for each address or known browser, and not for all together
}

// Whoever once had the secret can have made many known browsers, so those have a sum too.
var (
	passwordLimits = []limit{
		{tries: 8, window: 5 * time.Minute, fromEach: true},
		{tries: 64, window: time.Hour},
		{tries: 8, window: 5 * time.Minute, known: true, fromEach: true},
		{tries: 256, window: time.Hour, known: true},
	}
	codeLimits = []limit{
		{tries: 8, window: time.Hour},
		{tries: 8, window: time.Hour, known: true, fromEach: true},
		{tries: 64, window: time.Hour, known: true},
	}
)

// try is one entry of the stored list.
type try struct {
	At      int64  `json:"at"`   // in Unix milliseconds
	From    string `json:"from"` // the tag of an address, or of a known browser
	Known   bool   `json:"known,omitempty"`
	Pending uint32 `json:"pending,omitempty"` // a random number, until the try is found wrong
}

func (t try) expires() time.Time {
	if t.Pending != 0 {
		return time.UnixMilli(t.At).Add(turnLifetime)
	}
	return time.UnixMilli(t.At).Add(longestWindow)
}

// turn is a try of this request's.
type turn struct {
	try
	sessions *lifecycle.Sessions
	writers  *keyedlock.Locks[store.Holder]
	holder   store.Holder
	limits   []limit
}

// hash is keyed, so the store learns no name or address.
func (f *Flow) hash(text string) []byte {
	return f.parts.Cookies.Signatures("sessiongate login v1 " + text)[0]
}

func (f *Flow) tag(text string) string {
	return base64.RawURLEncoding.EncodeToString(f.hash(text)[:12])
}

func (f *Flow) holder(text string) store.Holder {
	return store.Holder{Visitor: store.Visitor(f.hash(text))}
}

func (f *Flow) newTurn(subject string) *turn {
	return &turn{try: try{Pending: rand.Uint32() | 1}, sessions: f.parts.Sessions, writers: &f.writers, holder: f.holder("guesses " + subject)}
}

var errBusy = errors.New("tries that are still being checked fill a limit")

// take adds the try to the list. It waits for pending ones, which may turn out right.
func (t *turn) take(ctx context.Context) error {
	for began, n := time.Now(), 0; time.Since(began) < maxWait; n++ {
		err := t.edit(ctx, func(tries []try, now time.Time) ([]try, error) {
			t.At = now.UnixMilli()
			return append(tries, t.try), t.checkLimits(tries, now)
		})
		if !errors.Is(err, errBusy) && !errors.Is(err, store.ErrConflict) {
			return err
		}
		pause(n)
	}
	return tooManyTries(time.Second)
}

// pause is random and grows with n, so that those who wait do not all ask at once.
func pause(n int) { time.Sleep(time.Millisecond + rand.N(time.Millisecond<<min(n, 7))) }

func (t *turn) checkLimits(tries []try, now time.Time) (err error) {
	var wait time.Duration
	for _, l := range t.limits {
		if l.known != t.Known {
			continue
		}
		var wrongFor []time.Duration // how much longer each wrong try counts
		pending := 0
		for _, other := range tries {
			switch left := time.UnixMilli(other.At).Add(l.window).Sub(now); {
			case other.Known != l.known || (l.fromEach && other.From != t.From):
			case other.Pending != 0:
				pending++
			case left > 0:
				wrongFor = append(wrongFor, left)
			}
		}
		if slices.Sort(wrongFor); len(wrongFor) >= l.tries {
			wait = max(wait, wrongFor[len(wrongFor)-l.tries])
		} else if len(wrongFor)+pending >= l.tries {
			err = errBusy
		}
	}
	if wait > 0 {
		return tooManyTries(wait)
	}
	return err
}

// settle ends the turn, and leaves a wrong try in its place if it was one.
func (t *turn) settle(ctx context.Context, isWrong bool) error {
	return t.sessions.RetryConflicts(ctx, func() error {
		return t.edit(ctx, func(tries []try, now time.Time) ([]try, error) {
			if tries = slices.DeleteFunc(tries, func(other try) bool { return other == t.try }); isWrong {
				tries = append(tries, try{At: now.UnixMilli(), From: t.From, Known: t.Known})
			}
			return tries, nil
		})
	})
}

// edit changes the list, or returns [store.ErrConflict]. This instance's writers take turns, or a
// crowd would do little but conflict. Those who are refused only read, and so hold nobody up.
func (t *turn) edit(ctx context.Context, change func([]try, time.Time) ([]try, error)) error {
	write, err := t.plan(ctx, change)
	if err != nil {
		return err
	}
	held, waited := t.writers.LockWithin(t.holder, maxWait)
	if held == nil {
		return errors.New("the store is too slow for the tries at one account")
	}
	defer held.Unlock()
	if waited {
		write, err = t.plan(ctx, change)
	}
	if err != nil || (write.Data == nil && write.Revision == 0) {
		return err
	}
	return t.sessions.WriteValue(ctx, write)
}

// plan reads the list, less what has expired, and returns the write that would change it.
func (t *turn) plan(ctx context.Context, change func([]try, time.Time) ([]try, error)) (store.ValueChange, error) {
	values, err := t.sessions.Values(ctx, t.holder, guessesName)
	stored, now := values[guessesName], time.Now()
	write := store.ValueChange{Holder: t.holder, Name: guessesName, IfUnchanged: true, Revision: stored.Revision}
	var tries []try
	if err != nil {
		return write, err
	} else if stored.Data != nil && json.Unmarshal(stored.Data, &tries) != nil {
		return write, errors.New("a count of guesses is damaged")
	}
	tries, err = change(slices.DeleteFunc(tries, func(t try) bool { return !now.Before(t.expires()) }), now)
	if err == nil && len(tries) > 0 {
		last := slices.MaxFunc(tries, func(a, b try) int { return a.expires().Compare(b.expires()) })
		write.NewVisitor, write.KeepUntil = true, last.expires()
		write.Data, err = json.Marshal(tries)
	}
	return write, err
}
