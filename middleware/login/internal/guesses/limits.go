package guesses

import (
	"errors"
	"slices"
	"time"
)

// A limit allows a number of wrong tries within any window of a given length.
type limit struct {
	tries  int
	window time.Duration

	// known says that the limit counts the tries of known browsers, and no others. Otherwise it counts
	// all the other tries in the record.
	known bool

	// fromEach says that each session, known browser or address has this limit to itself. Otherwise
	// the whole group shares it.
	fromEach bool

	// locks says that reaching the limit is [ErrLocked], and not a matter of waiting.
	locks bool
}

// errBusy says that a limit will be reached if the tries that are being checked turn out wrong.
var errBusy = errors.New("tries that are still being checked fill a limit")

// check decides whether the count's guesser may add a try. It returns a [*ThrottledError] or
// [ErrLocked] if wrong tries fill a limit, and errBusy if it takes reserved ones to fill it.
func (c count) check(tries []try, now time.Time) error {
	var wait time.Duration
	var busy bool
	for _, l := range c.limits {
		if l.known != c.known {
			continue
		}

		used := l.usage(tries, c, now)
		if used.wrong >= l.tries && l.locks {
			return ErrLocked
		}
		if used.wrong >= l.tries {
			wait = max(wait, used.roomAt.Sub(now))
		}
		busy = busy || used.wrong+used.reserved >= l.tries
	}

	if wait > 0 {
		return &ThrottledError{Wait: wait}
	}
	if busy {
		return errBusy
	}
	return nil
}

// usage is how much of one limit has been used.
type usage struct {
	wrong    int
	reserved int

	// roomAt is when there will be room for another try, if wrong tries fill the limit.
	roomAt time.Time
}

// usage counts the tries that share this limit with c's guesser. They must be sorted, oldest first.
func (l limit) usage(tries []try, c count, now time.Time) usage {
	var used usage
	for _, t := range slices.Backward(tries) {
		if t.Known != l.known || (l.fromEach && t.From != c.from) {
			continue
		}
		if t.isReserved() {
			used.reserved++
			continue
		}

		countsUntil := t.madeAt().Add(l.window)
		isForgiven := !l.fromEach && t.madeAt().Before(c.since)
		if !now.Before(countsUntil) || isForgiven {
			continue
		}

		// There is room again when the try that fills the limit, counting from the newest, runs out.
		if used.wrong < l.tries {
			used.roomAt = countsUntil
		}
		used.wrong += 1 + t.Earlier
	}
	return used
}
