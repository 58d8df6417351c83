// Package guesses limits how often a password or a code can be guessed.
//
// The recent tries at one subject are a single record in the store, which all instances share. A try
// is reserved before its secret is checked, so parallel guesses gain nothing. When the check is
// over, the reservation is released, or it is turned into a wrong try.
//
// The package knows nothing of forms or of the text that users see. It may import store and the
// internal packages below middleware, but not middleware itself.
package guesses

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/internal/keyedlock"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	// CheckTime is how long a reservation lasts, and so how long the check of a secret may take. A
	// reservation that is never finished, because its instance has died, is in the way for this long.
	CheckTime = 30 * time.Second

	// maxWait is how long a try waits for others that are still being checked.
	maxWait = 10 * time.Second
)

// A Limiter counts the tries at all subjects. It is safe for concurrent use.
type Limiter struct {
	sessions    *lifecycle.Sessions
	hash        func(text string) []byte
	knownCookie cookie.Private

	// writers makes this instance's writers of one record take turns.
	writers keyedlock.Locks[expiring.Key]
}

// NewLimiter returns a Limiter that keeps its counts in the store of sessions, and recognises
// browsers by knownCookie. The hash must be keyed, so that the store learns no name and no address.
func NewLimiter(sessions *lifecycle.Sessions, hash func(text string) []byte, knownCookie cookie.Private) *Limiter {
	return &Limiter{sessions: sessions, hash: hash, knownCookie: knownCookie}
}

// tag returns a short keyed hash of text.
func (l *Limiter) tag(text string) string {
	return base64.RawURLEncoding.EncodeToString(l.hash(text)[:12])
}

// A Guesser is whoever makes a try.
type Guesser struct {
	// Address is the client's IP address, as Config.ClientIP returns it.
	Address string

	// Browser is zero for an API client.
	Browser KnownBrowser
}

// A ThrottledError says that a try may not be made yet.
type ThrottledError struct {
	// Wait is how long it will be until a try is allowed.
	Wait time.Duration
}

func (e *ThrottledError) Error() string {
	return fmt.Sprintf("too many tries: the next is allowed in %v", e.Wait)
}

// A Reservation is a try that has been counted, but whose secret has not yet been checked.
type Reservation struct {
	limiter *Limiter
	key     expiring.Key
	try     try
}

// Reserve counts a try, or returns a [*ThrottledError] if a limit has been reached. The caller then
// checks the secret, and must call [Reservation.Finish].
func (l *Limiter) Reserve(ctx context.Context, subject Subject, guesser Guesser) (*Reservation, error) {
	r := &Reservation{
		limiter: l,
		key:     expiring.Key(l.hash("guesses " + subject.counted)),
		try:     l.newTry(subject, guesser),
	}

	addTry := func(tries []try, now time.Time) ([]try, error) {
		r.try.At = now.UnixMilli()
		if err := checkLimits(subject.limits, tries, r.try, now); err != nil {
			return nil, err
		}
		return append(tries, r.try), nil
	}

	// Tries that are still being checked may turn out to be right, so it is worth waiting for them.
	began := time.Now()
	for attempt := 0; time.Since(began) < maxWait; attempt++ {
		err := l.editTries(ctx, r.key, addTry)
		if err == nil {
			return r, nil
		}
		if !errors.Is(err, errBusy) && !errors.Is(err, store.ErrConflict) {
			return nil, err
		}
		expiring.Pause(attempt)
	}
	return nil, &ThrottledError{Wait: time.Second}
}

// newTry returns a reserved try that is marked with who makes it.
func (l *Limiter) newTry(subject Subject, guesser Guesser) try {
	// Setting the lowest bit keeps the number from being zero, which would mean a wrong try.
	t := try{Pending: rand.Uint32() | 1}

	if l.knows(guesser.Browser, subject) {
		t.From = l.tag("browser " + guesser.Browser.id)
		t.Known = true
	} else {
		t.From = l.tag("address " + network(guesser.Address))
	}
	return t
}

// Deadline returns when the reservation runs out. Another guess may take its place after that, so
// the result of a later check must not be used.
func (r *Reservation) Deadline() time.Time {
	return r.try.expiresAt()
}

// Finish releases the reservation. If the secret was wrong, it leaves a wrong try in its place.
func (r *Reservation) Finish(ctx context.Context, wasWrong bool) error {
	return r.limiter.sessions.RetryConflicts(ctx, func() error {
		return r.limiter.editTries(ctx, r.key, func(tries []try, now time.Time) ([]try, error) {
			tries = slices.DeleteFunc(tries, func(t try) bool { return t == r.try })
			if wasWrong {
				tries = append(tries, try{At: now.UnixMilli(), From: r.try.From, Known: r.try.Known})
			}
			return tries, nil
		})
	})
}
