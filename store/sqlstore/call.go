package sqlstore

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"
)

// call runs fn, which does the work of one of the store's methods, within the store's timeout.
// It may run fn several times, so fn must not build on what an earlier attempt left behind.
func (s *Store) call(ctx context.Context, fn func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.timeout, errTimeout)
	defer cancel()

	// New does no I/O, so the first call has to check the schema.
	if !s.schemaChecked.Load() {
		if err := s.retry(ctx, s.checkSchema); err != nil {
			return s.explain(ctx, err)
		}
	}

	err := s.retry(ctx, fn)
	return s.explain(ctx, err)
}

// retry runs fn, and repeats it for as long as that is safe and may help.
func (s *Store) retry(ctx context.Context, fn func(context.Context) error) error {
	var (
		lastContention error
		reconnects     int
		maxReconnects  int
	)

	for attempt := 0; ; attempt++ {
		if s.closed.Load() {
			return errClosed
		}

		err := fn(ctx)
		if err == nil || isAnswer(err) {
			return err
		}

		kind := s.classify(err)
		if kind == contention {
			lastContention = lockWaitError(err)
		}

		// Contention explains where the time went better than the interrupted last attempt does.
		if ctx.Err() != nil {
			return cmp.Or(lastContention, err)
		}

		switch kind {
		case contention:
			backOff(attempt)

		case disconnect, readOnly:
			// After a restart or a failover every connection in the pool is bad, so the call may
			// have to go through all of them before it gets a new one.
			if reconnects == 0 {
				maxReconnects = s.db.Stats().OpenConnections + 2
			}

			reconnects++
			if reconnects > maxReconnects {
				return err
			}

		default:
			return err
		}
	}
}

// backOff sleeps for a random time that grows with each attempt, up to two milliseconds. It stays
// that short because SQLite's lock has no queue, and goes to whoever asks at the right moment.
func backOff(attempt int) {
	const (
		step     = 200 * time.Microsecond
		maxSteps = 10
	)

	steps := min(attempt+1, maxSteps)
	time.Sleep(rand.N(time.Duration(steps) * step))
}
