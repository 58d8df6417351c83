package sqlstore

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"
)

// abandonGrace is how long a caller whose context has ended waits for its transaction's own error.
const abandonGrace = 50 * time.Millisecond

// transact runs fn in a transaction, which commits if fn returns nil.
//
// Transactions with the same lock name run one at a time, across all processes. A write that has
// timed out therefore cannot land after a later write: it holds the lock until it commits.
func (s *Store) transact(ctx context.Context, lockName []byte, fn func(*tx) error) error {
	if s.dialect.embedded {
		return s.transactEmbedded(ctx, fn)
	}
	return s.transactWithLock(ctx, s.lockNumber(lockName), fn)
}

// lockNumber maps the name of a lock to a number that all stores on the same tables agree on.
func (s *Store) lockNumber(name []byte) int64 {
	// Prefixes that differ only in case can name the same tables.
	prefix := strings.ToLower(s.prefix)

	sum := sha256.Sum256(append([]byte(prefix), name...))
	return int64(binary.BigEndian.Uint64(sum[:]))
}

// transactWithLock borrows a connection, and runs fn in a transaction that holds the numbered lock.
func (s *Store) transactWithLock(ctx context.Context, lock int64, fn func(*tx) error) error {
	return s.withConn(ctx, func(conn connection) error {
		t := &tx{
			Store:    s,
			ctx:      ctx,
			conn:     conn,
			revision: 1 + rand.Int64N(1<<62),
		}
		return t.run(lock, fn)
	})
}

// transactEmbedded is [Store.transact] for a database that allows one writer at a time.
//
// Some drivers wait for the database's lock even after the context has ended. The transaction
// therefore runs on a goroutine of its own, which the caller can abandon.
func (s *Store) transactEmbedded(ctx context.Context, fn func(*tx) error) error {
	// This process's writers queue here, which is fair, unlike asking SQLite again and again.
	if err := s.writerSlot.acquire(ctx); err != nil {
		return lockWaitError(err)
	}

	// The goroutine may get the lock just as the caller gives up. If fn ran after the caller had
	// left, it would race with the caller's variables, and commit a write that was reported as
	// failed. So each side sets this flag before it acts, and the first to set it wins.
	var startedOrAbandoned atomic.Bool

	runUnlessAbandoned := func(t *tx) error {
		abandoned := startedOrAbandoned.Swap(true)
		if abandoned {
			return ctx.Err()
		}
		return fn(t)
	}

	done := make(chan error, 1)
	go func() {
		defer s.writerSlot.release()
		done <- s.transactWithLock(ctx, 0, runUnlessAbandoned)
	}()

	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}

	started := startedOrAbandoned.Swap(true)
	if started {
		// The transaction may still commit, so the caller has to wait for its result.
		return <-done
	}

	// Now fn will never run. The goroutine's error is worth a short wait, because it can tell a
	// wait for a connection from a wait for the lock.
	select {
	case err := <-done:
		return err
	case <-time.After(abandonGrace):
		return lockWaitError(ctx.Err())
	}
}
