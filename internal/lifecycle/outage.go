package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/store"
)

// ErrUnavailable is exported as middleware.ErrStoreUnavailable.
var ErrUnavailable = errors.New("the session store is unavailable")

// ErrLevelTooLow is exported as middleware.ErrLevelTooLow. It is declared here because Kratos
// may answer with it in place of a session.
var ErrLevelTooLow = errors.New("the session's assurance level is too low")

// ErrRemote is for a call that only the server that keeps the sessions can serve.
var ErrRemote = fmt.Errorf("sessiongate: Kratos starts, changes and lists this Manager's sessions: %w", errors.ErrUnsupported)

// The sources of the failures that this package logs.
const (
	storeFailed   failurelog.Source = "sessiongate: sessions are unavailable"
	writesCollide failurelog.Source = "sessiongate: concurrent writes keep colliding"
)

// storeAnswers are the errors with which a store that works answers a call.
var storeAnswers = []error{
	store.ErrNotFound,
	store.ErrConflict,
	store.ErrBadCursor,
	store.ErrTooLarge,
	ErrLevelTooLow,
	ErrRemote,
}

// storeError returns nil or one of storeAnswers as it is, and treats any other error as an outage.
func (s *Sessions) storeError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	for _, answer := range storeAnswers {
		if errors.Is(err, answer) {
			return answer
		}
	}

	// One missed deadline says little about the store. But if every caller's deadline is shorter
	// than the store's timeout, missed deadlines are the only sign of an outage.
	missedDeadline := errors.Is(failurelog.CallerError(ctx, err), context.DeadlineExceeded)
	if missedDeadline && s.misses.add() {
		silence := fmt.Errorf("for %v, no look-up has ended before its caller's deadline: %w", longSilence, err)
		s.cfg.Log.Error(context.WithoutCancel(ctx), storeFailed, silence)
	}

	return s.Unavailable(ctx, storeFailed, err)
}

// Unavailable logs that source has failed, and wraps err in [ErrUnavailable], which becomes a
// 503. If the caller went away or ran out of its own time, it returns the context's error instead.
func (s *Sessions) Unavailable(ctx context.Context, source failurelog.Source, err error) error {
	if gaveUp := failurelog.CallerError(ctx, err); gaveUp != nil {
		return gaveUp
	}

	s.cfg.Log.Error(ctx, source, err)
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// A store is taken to be down when callers have missed this many deadlines in a row, for this long.
const (
	manyMisses  = 3
	longSilence = 2 * time.Second
)

// missedDeadlines counts the callers' deadlines that have passed since the store last answered.
type missedDeadlines struct {
	count atomic.Int64

	mu    sync.Mutex
	first time.Time
}

// reset notes that the store has answered.
func (m *missedDeadlines) reset() {
	// Every request comes here, and cores can share a counter cheaply only while they just read it.
	if m.count.Load() != 0 {
		m.count.Store(0)
	}
}

// add notes a missed deadline, and reports whether the store seems to be down.
func (m *missedDeadlines) add() bool {
	m.mu.Lock()
	defer m.mu.Unlock()

	count := m.count.Add(1)
	if count == 1 {
		m.first = time.Now()
	}
	return count >= manyMisses && time.Since(m.first) >= longSilence
}
