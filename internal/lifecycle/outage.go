package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// ErrUnavailable is middleware.ErrStoreUnavailable.
var ErrUnavailable = errors.New("the session store is unavailable")

// ErrLevelTooLow is middleware.ErrLevelTooLow. A server that keeps the sessions may give it in
// place of one.
var ErrLevelTooLow = errors.New("the session's assurance level is too low")

// ErrRemote is for a call that only the server that keeps the sessions can serve.
var ErrRemote = fmt.Errorf("sessiongate: Kratos starts, changes and lists this Manager's sessions: %w", errors.ErrUnsupported)

// storeError passes a store's answers on, and makes anything else an outage.
func (s *Sessions) storeError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	for _, answer := range []error{store.ErrNotFound, store.ErrConflict, store.ErrBadCursor, store.ErrTooLarge, ErrLevelTooLow, ErrRemote} {
		if errors.Is(err, answer) {
			return answer
		}
	}
	return s.Unavailable(ctx, err)
}

// Unavailable logs err, and wraps it in [ErrUnavailable]. If the caller went away or ran out of
// its own time, the store may be fine, and the result is the context's error.
func (s *Sessions) Unavailable(ctx context.Context, err error) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return ctx.Err()
	}
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) && isTimeout(ctx, err) {
		if s.failures.missedDeadline() {
			s.log(ctx, fmt.Errorf("for %v, no look-up has ended before its caller's deadline: %w", longSilence, err))
		}
		return context.DeadlineExceeded
	}
	s.log(ctx, err)
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

func isTimeout(ctx context.Context, err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.Cause(ctx))
}

func (s *Sessions) log(ctx context.Context, err error) {
	if skipped, ok := s.failures.admit(); ok {
		cmp.Or(s.cfg.Logger, slog.Default()).ErrorContext(ctx, "sessiongate: sessions are unavailable", "error", err, "unlogged", skipped)
	}
}

// A store is taken to be down when callers have missed this many deadlines in a row, for this
// long. If all their deadlines are shorter than the store's timeout, nothing else would show it.
const (
	manyMisses  = 3
	longSilence = 2 * time.Second
)

// failureLog keeps an outage from flooding the log.
type failureLog struct {
	misses atomic.Int64 // since the store last answered

	mu        sync.Mutex
	firstMiss time.Time
	next      time.Time
	skipped   int
}

func (l *failureLog) answered() {
	if l.misses.Load() != 0 { // a load costs a warm request less than a store
		l.misses.Store(0)
	}
}

func (l *failureLog) missedDeadline() (storeSeemsDown bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	misses := l.misses.Add(1)
	if misses == 1 {
		l.firstMiss = time.Now()
	}
	return misses >= manyMisses && time.Since(l.firstMiss) >= longSilence
}

// admit reports whether to log this failure, and how many went unlogged before it.
func (l *failureLog) admit() (skipped int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := time.Now()
	if at.Before(l.next) {
		l.skipped++
		return 0, false
	}
	skipped, l.skipped, l.next = l.skipped, 0, at.Add(10*time.Second)
	return skipped, true
}
