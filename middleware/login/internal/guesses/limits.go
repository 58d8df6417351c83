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

	// known says whose tries the limit counts: those of known browsers, or those of everyone else.
	// Neither group can use up the other's tries.
	known bool

	// fromEach says that each address, or each known browser, has this limit to itself. Otherwise
	// the whole group shares it.
	fromEach bool
}

// longestWindow is the longest window of any limit, and so how long a wrong try is kept.
const longestWindow = time.Hour

// Known browsers also have a limit that they share, because someone who once had the secret may
// have made many of them.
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

// errBusy says that a limit will be reached if the tries that are being checked turn out wrong.
var errBusy = errors.New("tries that are still being checked fill a limit")

// checkLimits decides whether next may be added to the earlier tries. It returns a
// [*ThrottledError] if wrong tries fill a limit, and errBusy if only reserved ones make it full.
func checkLimits(limits []limit, earlier []try, next try, now time.Time) error {
	var wait time.Duration
	var busy bool
	for _, l := range limits {
		if l.known != next.Known {
			continue
		}

		used := l.usage(earlier, next, now)
		wait = max(wait, used.waitForRoom(l.tries))
		busy = busy || len(used.wrong)+used.reserved >= l.tries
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
	wrong    []time.Duration // how much longer each wrong try counts, the shortest first
	reserved int
}

// usage counts those earlier tries that share this limit with next.
func (l limit) usage(earlier []try, next try, now time.Time) usage {
	var used usage
	for _, t := range earlier {
		if t.Known != l.known || (l.fromEach && t.From != next.From) {
			continue
		}
		if t.isReserved() {
			used.reserved++
			continue
		}

		countsFor := t.madeAt().Add(l.window).Sub(now)
		if countsFor > 0 {
			used.wrong = append(used.wrong, countsFor)
		}
	}

	slices.Sort(used.wrong)
	return used
}

// waitForRoom returns how long it will be until fewer than allowed wrong tries count.
func (u usage) waitForRoom(allowed int) time.Duration {
	if len(u.wrong) < allowed {
		return 0
	}
	return u.wrong[len(u.wrong)-allowed]
}
