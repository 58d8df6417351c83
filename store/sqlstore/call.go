package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

var errTimeout = errors.New("no answer from the database within Options.Timeout")

// errInDoubt marks a commit that may have happened, and so must not be repeated.
var errInDoubt = errors.New("the commit was not confirmed")

// call gives fn the store's timeout, and repeats it while that is safe and may help.
func (s *Store) call(ctx context.Context, fn func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, s.timeout, errTimeout)
	defer cancel()
	if !s.schemaChecked.Load() {
		if err := s.retry(ctx, s.checkSchema); err != nil {
			return s.explain(ctx, err)
		}
	}
	return s.explain(ctx, s.retry(ctx, fn))
}

func (s *Store) retry(ctx context.Context, fn func(context.Context) error) error {
	var lost error // the last contention
	for attempt, reconnects, maxReconnects := 0, 0, 0; ; attempt++ {
		if s.closed.Load() {
			return errClosed
		}
		err := fn(ctx)
		if err == nil || isAnswer(err) {
			return err
		}
		kind := s.classify(err)
		if kind == contention {
			lost = &waitError{aLock, err}
		}
		switch {
		case ctx.Err() != nil:
			return cmp.Or(lost, err)
		case kind == contention:
			pause(attempt)
		case kind == disconnect || kind == readOnly:
			if reconnects++; reconnects == 1 { // after a restart or a failover, every one in the pool is bad
				maxReconnects = s.db.Stats().OpenConnections + 2
			} else if reconnects > maxReconnects {
				return err
			}
		default:
			return err
		}
	}
}

func (s *Store) classify(err error) failure {
	switch {
	case errors.Is(err, errStandby):
		return readOnly
	case errors.Is(err, errSnapshot), errors.Is(err, errNoLock):
		return contention
	case errors.Is(err, errNotMigrated):
		return missingTable
	case errors.Is(err, errInDoubt), errors.Is(err, errSetUp), isAnswer(err):
		return permanent
	}
	return s.dialect.classify(err)
}

// pause stays short, because SQLite's lock goes to whoever asks at the right moment.
func pause(attempt int) {
	time.Sleep(rand.N(time.Duration(min(attempt+1, 10)) * 200 * time.Microsecond))
}

func isAnswer(err error) bool {
	return slices.ContainsFunc([]error{store.ErrNotFound, store.ErrConflict, store.ErrTooLarge, store.ErrDamaged}, func(answer error) bool {
		return errors.Is(err, answer)
	})
}

// waitError says what a call was waiting for, in case its time ran out.
type waitError struct {
	what string
	error
}

func (e *waitError) Unwrap() error { return e.error }

const aLock = "a lock; does the caller hold it, in a transaction of its own?"

func (s *Store) explain(ctx context.Context, err error) error {
	if err == nil || isAnswer(err) {
		return err
	}
	switch wait, waited := errors.AsType[*waitError](err); {
	case ctx.Err() != nil && waited:
		err = fmt.Errorf("%w: it was waiting for %s", context.Cause(ctx), wait.what)
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case s.dialect.classify(err) == missingTable:
		err = fmt.Errorf("%w: %w", errNotMigrated, err)
	}
	return fmt.Errorf("sqlstore: %w", err)
}
