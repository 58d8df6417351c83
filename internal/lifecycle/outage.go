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

// storeFailed is the source of a store's failures in the log.
const storeFailed failurelog.Source = "sessiongate: sessions are unavailable"

// storeAnswers are the errors with which a store that works may answer a call.
var storeAnswers = []error{
	store.ErrNotFound,
	store.ErrConflict,
	store.ErrBadCursor,
	store.ErrTooLarge,
	ErrLevelTooLow,
}

// A store is taken to be down when callers have missed this many deadlines in a row, for this long.
const (
	manyMisses  = 3
	longSilence = 2 * time.Second
)

// outages tells a store's failures from its answers, and logs the failures.
type outages struct {
	log *failurelog.Log

	// misses counts the callers' deadlines that have passed since the store last answered.
	misses atomic.Int64

	mu        sync.Mutex
	firstMiss time.Time
}

// Unavailable logs that source has failed, and wraps err in [ErrUnavailable], which becomes a
// 503. If the caller went away or ran out of its own time, it returns the context's error instead.
func (s *Sessions) Unavailable(ctx context.Context, source failurelog.Source, err error) error {
	return s.outages.unavailable(ctx, source, err)
}

func (o *outages) unavailable(ctx context.Context, source failurelog.Source, err error) error {
	if gaveUp := failurelog.CallerError(ctx, err); gaveUp != nil {
		return gaveUp
	}

	o.log.Error(ctx, source, err)
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// storeError returns nil or one of storeAnswers as it is, and treats any other error as an outage.
func (o *outages) storeError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	for _, answer := range storeAnswers {
		if errors.Is(err, answer) {
			return answer
		}
	}

	if errors.Is(failurelog.CallerError(ctx, err), context.DeadlineExceeded) {
		o.deadlineMissed(ctx, err)
	}
	return o.unavailable(ctx, storeFailed, err)
}

// deadlineMissed logs a long run of missed deadlines. A single one says little about the store.
// But if every caller's deadline is shorter than the store's timeout, nothing else shows an outage.
func (o *outages) deadlineMissed(ctx context.Context, err error) {
	o.mu.Lock()
	misses := o.misses.Add(1)
	if misses == 1 {
		o.firstMiss = time.Now()
	}
	silence := time.Since(o.firstMiss)
	o.mu.Unlock()

	if misses >= manyMisses && silence >= longSilence {
		err = fmt.Errorf("for %v, no look-up has ended before its caller's deadline: %w", longSilence, err)
		o.log.Error(context.WithoutCancel(ctx), storeFailed, err)
	}
}

// storeAnswered ends any run of missed deadlines.
func (o *outages) storeAnswered() {
	// Every request comes here, and cores share a counter cheaply only while they just read it.
	if o.misses.Load() != 0 {
		o.misses.Store(0)
	}
}
