package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"
)

// maxKeysPerStatement keeps a statement well below each database's limit on arguments.
const maxKeysPerStatement = 128

// A tx is one attempt at a transaction. It does not use [sql.Tx], which can neither take SQLite's
// write lock when it begins nor try a commit again.
type tx struct {
	*Store
	ctx  context.Context
	conn connection

	// now is the time by which the transaction judges what has ended. See [earlierClock].
	now time.Time

	// databaseNow is the database's time when the transaction began, in Unix milliseconds.
	databaseNow int64

	// revision is given to every record and value that the transaction writes. It is random, so that
	// no counter has to be shared, and it is never zero.
	revision int64
}

// run begins the transaction, calls fn and commits. It rolls back if any step fails or panics.
func (t *tx) run(lock int64, fn func(*tx) error) error {
	committed := false
	defer func() {
		t.end(committed)
	}()

	if err := t.dialect.begin(t, lock); err != nil {
		return err
	}

	if err := fn(t); err != nil {
		// The server has only just answered begin, so a timeout most likely means a locked row.
		if t.ctx.Err() != nil && !isAnswer(err) {
			return lockWaitError(err)
		}
		return err
	}

	if err := t.commit(); err != nil {
		return err
	}

	committed = true
	return nil
}

// finishBegin runs the last statement of a dialect's begin function. That statement must select
// {state}, {now}, and a third column that is NULL if the lock was not taken.
func (t *tx) finishBegin(template string, args ...any) error {
	var state connState
	var lock sql.NullString

	result := t.conn.QueryRowContext(t.driverContext(t.ctx), t.expand(template), args...)
	if err := result.Scan(&state, &t.databaseNow, &lock); err != nil {
		return lockWaitError(err)
	}
	if !lock.Valid {
		return errNoLock
	}

	if t.dialect.embedded {
		t.now = time.Now()
	} else {
		t.now = earlierClock(t.databaseNow)
	}

	return t.checkConnState(t.conn, state)
}

// commit commits the transaction. If it cannot tell whether that worked, it returns [errInDoubt].
func (t *tx) commit() error {
	for attempt := 0; ; attempt++ {
		err := t.exec(t.dialect.commit)
		if err == nil {
			return nil
		}
		if t.classify(err) != contention {
			return fmt.Errorf("%w: %w", errInDoubt, err)
		}

		// A server has rolled the transaction back, so it has to be repeated from its start.
		if !t.dialect.embedded || t.ctx.Err() != nil {
			return err
		}

		// SQLite keeps the transaction open while readers are in the way, and lets no new reader
		// in, so a later commit will succeed.
		backOff(attempt)
	}
}

// end makes sure that the connection does not return to the pool with a transaction or a lock.
func (t *tx) end(committed bool) {
	statements := t.dialect.cleanup
	if !committed {
		statements = append([]string{t.dialect.rollback}, statements...)
	}

	for _, statement := range statements {
		err := t.exec(statement)
		if err != nil && !isNothingToRollBack(err) {
			t.conn.discard()
			return
		}
	}
}

// isNothingToRollBack reports whether err is SQLite's complaint about a rollback outside a
// transaction. That follows a begin that failed, and does the connection no harm.
func isNothingToRollBack(err error) bool {
	return strings.Contains(err.Error(), "no transaction is active")
}

func (t *tx) exec(template string, args ...any) error {
	_, err := t.conn.ExecContext(t.driverContext(t.ctx), t.expand(template), args...)
	return err
}

// query runs a statement inside the transaction. Unlike [Store.query] it needs no {state} column,
// because the connection was checked when the transaction began.
func (t *tx) query(template string, args []any, eachRow rowFunc) error {
	return t.queryUnchecked(t.ctx, t.conn, template, args, eachRow)
}

// execIn completes a template that ends in IN with a list of keys, and runs it. The template's own
// arguments are args. If there are no keys it does nothing, and if there are many it runs in batches.
func (t *tx) execIn(template string, keys [][]byte, args ...any) error {
	for batch := range slices.Chunk(keys, maxKeysPerStatement) {
		list := " (?" + strings.Repeat(", ?", len(batch)-1) + ")"

		batchArgs := slices.Clone(args)
		for _, key := range batch {
			batchArgs = append(batchArgs, key)
		}

		if err := t.exec(template+list, batchArgs...); err != nil {
			return err
		}
	}
	return nil
}
