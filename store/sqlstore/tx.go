package sqlstore

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// tx is a transaction. It is not an [sql.Tx], which can neither take SQLite's lock at its start
// nor try a commit again.
type tx struct {
	*Store
	ctx  context.Context
	conn connection

	// now is the earlier of the two clocks, so that one fast clock ends nobody's session.
	now         time.Time
	databaseNow int64
	revision    int64 // of whatever it writes
}

// transact runs fn while no other transaction with the same lock name does. A write that has
// timed out therefore cannot land after a later one: until it commits, it holds the lock.
func (s *Store) transact(ctx context.Context, lockName []byte, fn func(*tx) error) error {
	if s.dialect.embedded {
		return s.transactInTurn(ctx, fn)
	}
	number := sha256.Sum256(append([]byte(strings.ToLower(s.prefix)), lockName...))
	return s.transactWith(ctx, int64(binary.BigEndian.Uint64(number[:])), fn)
}

// transactInTurn is for a database with one writer. Some drivers wait for its lock whatever the
// context says, so that happens on a goroutine which the caller can leave behind.
func (s *Store) transactInTurn(ctx context.Context, fn func(*tx) error) error {
	if err := acquire(ctx, s.writing); err != nil { // waiting here is fair, unlike asking SQLite again and again
		return &waitError{aLock, err}
	}
	var decided atomic.Bool // whether fn runs
	done := make(chan error, 1)
	go func() {
		defer func() { <-s.writing }()
		done <- s.transactWith(ctx, 0, func(t *tx) error {
			if decided.Swap(true) {
				return ctx.Err()
			}
			return fn(t)
		})
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	if decided.Swap(true) {
		return <-done
	}
	select {
	case err := <-done: // which knows better what it waited for
		return err
	case <-time.After(50 * time.Millisecond):
		return &waitError{aLock, ctx.Err()}
	}
}

func (s *Store) transactWith(ctx context.Context, lock int64, fn func(*tx) error) error {
	return s.withConn(ctx, func(conn connection) error {
		t := &tx{Store: s, ctx: ctx, conn: conn, revision: 1 + rand.Int64N(1<<62)}
		return t.run(lock, fn)
	})
}

// run rolls back unless it commits, even if fn panics.
func (t *tx) run(lock int64, fn func(*tx) error) error {
	committed := false
	defer func() { t.end(committed) }()
	if err := t.dialect.begin(t, lock); err != nil {
		return err
	}
	if err := fn(t); err != nil && t.ctx.Err() != nil && !isAnswer(err) {
		return &waitError{aLock, err} // the server has only just answered
	} else if err != nil {
		return err
	}
	err := t.commit()
	committed = err == nil
	return err
}

var errNoLock = errors.New("the lock was not given")

// started runs the last statement of a dialect's begin. Its third column is NULL without the lock.
func (t *tx) started(text string, args ...any) error {
	var is standing
	var locked sql.NullString
	if err := t.conn.QueryRowContext(t.forDriver(t.ctx), t.sql(text), args...).Scan(&is, &t.databaseNow, &locked); err != nil {
		return &waitError{aLock, err}
	} else if !locked.Valid {
		return errNoLock
	}
	if t.now = time.Now(); !t.dialect.embedded {
		t.now = earlier(t.databaseNow)
	}
	return t.checkStanding(t.conn, is)
}

// earlier returns this machine's time, unless the database's is well behind it.
func earlier(databaseNow int64) time.Time {
	now, theirs := time.Now(), time.UnixMilli(databaseNow)
	if now.Sub(theirs) > time.Second {
		return theirs
	}
	return now
}

func (t *tx) commit() error {
	for attempt := 0; ; attempt++ {
		switch err := t.exec(t.dialect.commit); {
		case err == nil:
			return nil
		case t.classify(err) != contention:
			return fmt.Errorf("%w: %w", errInDoubt, err)
		case !t.dialect.embedded || t.ctx.Err() != nil:
			return err
		}
		pause(attempt) // SQLite waits for readers, and meanwhile lets no new one in
	}
}

// end never returns an open transaction or a lock to the pool.
func (t *tx) end(committed bool) {
	statements := t.dialect.afterEnd
	if !committed {
		statements = append([]string{t.dialect.rollback}, statements...)
	}
	for _, text := range statements {
		if err := t.exec(text); err != nil && !strings.Contains(err.Error(), "no transaction is active") {
			discard(t.conn)
			return
		}
	}
}

func (t *tx) exec(text string, args ...any) error {
	_, err := t.conn.ExecContext(t.forDriver(t.ctx), t.sql(text), args...)
	return err
}

func (t *tx) query(text string, args []any, each func(scanner) error) error {
	return t.queryOn(t.ctx, t.conn, text, args, each)
}

// execIn runs a statement that ends in IN, for any number of keys.
func (t *tx) execIn(text string, keys [][]byte, args ...any) error {
	for chunk := range slices.Chunk(keys, 128) {
		all := slices.Clone(args)
		for _, key := range chunk {
			all = append(all, key)
		}
		if err := t.exec(text+" (?"+strings.Repeat(", ?", len(chunk)-1)+")", all...); err != nil {
			return err
		}
	}
	return nil
}
