// Package guesses limits how often a password or a code can be guessed, and how often a code is sent.
//
// A count is a record in the store that lists recent tries, and all instances share it. A try is
// reserved in each count that applies to it before its secret is checked, so parallel guesses gain
// nothing. When the check is over, the reservation is released, or it is turned into a wrong try.
//
// Guessers fall into three groups, and no group can use up another's tries: the user's own sessions,
// known browsers, and strangers.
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
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

const (
	// CheckTime is how long a reservation lasts, and so how long the check of a secret may take. A
	// reservation that is never finished, because its instance has died, is in the way for this long.
	CheckTime = 30 * time.Second

	// maxWait is how long a try waits for others that are still being checked.
	maxWait = 10 * time.Second
)

// Config holds what a [Limiter] needs.
type Config struct {
	// Sessions keeps the counts in its store.
	Sessions *lifecycle.Sessions

	// Hashes returns a keyed hash of text under each of the Manager's secrets, the current one first.
	// Because they are keyed, the store learns no name and no address.
	Hashes func(text string) [][]byte

	// KnownCookie is the cookie by which browsers are recognised.
	KnownCookie cookie.Private

	// WrongPerAddress is how many wrong tries strangers may make in an hour from one public address,
	// at all accounts together. Zero means that there is no such limit.
	WrongPerAddress int
}

// A Limiter counts the tries at all subjects. It is safe for concurrent use.
type Limiter struct {
	cfg    Config
	queues queues
}

// NewLimiter returns a Limiter.
func NewLimiter(cfg Config) *Limiter {
	return &Limiter{cfg: cfg}
}

// tags returns a short keyed hash of text under each secret, the current one first.
func (l *Limiter) tags(text string) []string {
	var tags []string
	for _, hash := range l.cfg.Hashes(text) {
		tags = append(tags, base64.RawURLEncoding.EncodeToString(hash[:12]))
	}
	return tags
}

func (l *Limiter) tag(text string) string {
	return l.tags(text)[0]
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

// ErrLocked says that strangers have entered too many wrong authenticator codes in a row. Waiting a
// little does not help.
var ErrLocked = errors.New("too many wrong codes in a row")

// A Reservation is a try that has been counted, but whose secret has not yet been checked.
type Reservation struct {
	limiter *Limiter
	holds   []*hold
	madeAt  time.Time
}

// A hold is a reservation's place in one count.
type hold struct {
	count count
	try   try
}

// Reserve counts a try. It returns a [*ThrottledError] or [ErrLocked] if a limit has been reached.
// Otherwise the caller checks the secret, and must then call [Reservation.Finish].
//
// Tries that are still being checked may turn out to be right, so Reserve waits for them if they fill
// a limit. If ctx ends meanwhile, it returns ctx's error.
func (l *Limiter) Reserve(ctx context.Context, subject Subject, guesser Guesser) (*Reservation, error) {
	counts, err := l.countsFor(ctx, subject, guesser)
	if err != nil {
		return nil, err
	}
	giveUpAt := time.Now().Add(maxWait)

	// A try that a later count would refuse should write nothing to an earlier one.
	for _, c := range counts[min(1, len(counts)):] {
		if err := l.submit(ctx, c, peekRequest(c, giveUpAt)); err != nil {
			return nil, err
		}
	}

	r := &Reservation{limiter: l, madeAt: time.Now()}
	for _, c := range counts {
		// Setting the lowest bit keeps the number from being zero, which would mean a wrong try.
		h := &hold{count: c, try: try{From: c.from, Known: c.known, Pending: rand.Uint32() | 1}}

		if err := l.submit(ctx, c, reserveRequest(h, giveUpAt)); err != nil {
			// If the store cannot release the other holds, they run out by themselves.
			_ = r.Finish(ctx, false)
			return nil, err
		}
		r.holds = append(r.holds, h)
		r.madeAt = h.try.madeAt()
	}
	return r, nil
}

// countsFor returns the counts that a try is added to. The subject's own count, if it has one, comes last.
func (l *Limiter) countsFor(ctx context.Context, subject Subject, guesser Guesser) ([]count, error) {
	if subject.ownSession != uuid.Nil {
		return sessionCounts(subject), nil
	}

	since, isKnown, err := l.knows(ctx, guesser.Browser, subject)
	if err != nil {
		return nil, err
	}
	if isKnown {
		return l.knownCounts(subject, guesser.Browser, since), nil
	}

	return l.strangerCounts(subject, guesser.Address), nil
}

// Deadline returns when the reservation runs out. Another guess may take its place after that, so
// the result of a later check must not be used.
func (r *Reservation) Deadline() time.Time {
	return r.madeAt.Add(CheckTime)
}

// Finish releases the reservation. If the secret was wrong, it leaves a wrong try in its place. It
// does so even if ctx has ended.
func (r *Reservation) Finish(ctx context.Context, wasWrong bool) error {
	ctx = context.WithoutCancel(ctx)

	var errs []error
	for _, h := range r.holds {
		errs = append(errs, r.limiter.submit(ctx, h.count, finishRequest(h, wasWrong)))
	}
	return errors.Join(errs...)
}
