package sqlstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/sessiongate/sessiongate/store"
)

var (
	errClosed      = errors.New("the store is closed")
	errTimeout     = errors.New("no answer from the database within Options.Timeout")
	errDamaged     = fmt.Errorf("sqlstore: %w", store.ErrDamaged)
	errNotMigrated = errors.New("the tables are missing or older than this release; call Migrate")
	errNoLock      = errors.New("the lock was not given")

	// errSetUp marks a fault in the database's set-up, which no retry can mend.
	errSetUp = errors.New("the database cannot be used")

	// errNoState marks a server that leaves out even the only row of an answer.
	errNoState = fmt.Errorf("%w: it returns no rows at all; is sql_select_limit 0?", errSetUp)

	// errInDoubt marks a commit that may have happened, and that therefore must not be repeated.
	errInDoubt = errors.New("the commit was not confirmed")

	// errStaleSnapshot marks a read that may have missed recent commits.
	errStaleSnapshot = errors.New("the connection was inside a transaction")

	errStandby = errors.New("the database is a standby or read-only, and may not know of a revoke; " +
		"connect to the primary")
)

// isAnswer reports whether err is a result that [store.ValueStore] defines, as opposed to a failure
// to get a result from the database.
func isAnswer(err error) bool {
	return errors.Is(err, store.ErrNotFound) ||
		errors.Is(err, store.ErrConflict) ||
		errors.Is(err, store.ErrTooLarge) ||
		errors.Is(err, store.ErrDamaged)
}

// An errorKind says what an error means for the call that met it.
type errorKind int

const (
	// permanent means that repeating the call would not help, or would not be safe.
	permanent errorKind = iota

	// contention means that the call lost to another transaction, and may succeed if it is repeated.
	contention

	// disconnect means that the connection is broken, and that another one may work.
	disconnect

	// readOnly means that the connection does not lead to the primary. Another one may, but this one
	// has to be discarded first, because the pool considers it healthy.
	readOnly

	// missingTable means that Migrate has not run.
	missingTable
)

// classify returns the kind of an error, which may come from this package or from the driver.
func (s *Store) classify(err error) errorKind {
	switch {
	case errors.Is(err, errStandby):
		return readOnly
	case errors.Is(err, errStaleSnapshot), errors.Is(err, errNoLock):
		return contention
	case errors.Is(err, errNotMigrated):
		return missingTable
	case errors.Is(err, errInDoubt), errors.Is(err, errSetUp), isAnswer(err):
		return permanent
	default:
		return s.dialect.classify(err)
	}
}

// A waitError adds to an error what the call was waiting for. [Store.explain] reports that if the
// call's time has run out.
type waitError struct {
	waitingFor string
	err        error
}

func (e *waitError) Error() string {
	return e.err.Error()
}

func (e *waitError) Unwrap() error {
	return e.err
}

// lockWaitError marks err as having ended a wait for a lock.
func lockWaitError(err error) error {
	return &waitError{
		waitingFor: "a lock; does the caller hold it, in a transaction of its own?",
		err:        err,
	}
}

// explain turns the last error of a call into the error that the store's caller receives.
func (s *Store) explain(ctx context.Context, err error) error {
	if err == nil || isAnswer(err) {
		return err
	}

	// Each driver reports an interruption in its own way, so the context's cause is reported instead.
	wait, wasWaiting := errors.AsType[*waitError](err)
	switch {
	case ctx.Err() != nil && wasWaiting:
		err = fmt.Errorf("%w: it was waiting for %s", context.Cause(ctx), wait.waitingFor)
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case s.dialect.classify(err) == missingTable:
		err = fmt.Errorf("%w: %w", errNotMigrated, err)
	}
	return fmt.Errorf("sqlstore: %w", err)
}
