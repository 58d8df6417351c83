package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// maxQueueTime is how long a write may wait in a queue that keeps moving, unless Options.Timeout is
// longer.
const maxQueueTime = time.Minute

var errQueueTooSlow = errors.New("the write did not get its turn in time")

// write runs fn in a transaction that holds the named lock, as one of the store's calls.
//
// It first waits for this process's other writes that need the lock. If they all waited in the
// database instead, each would hold a connection, and one identity could use up the pool.
func (s *Store) write(ctx context.Context, lockName []byte, l lane, fn func(*tx) error) error {
	q, err := s.queues.join(string(lockName), l)
	if err != nil {
		return s.explain(ctx, err)
	}
	defer s.queues.leave(string(lockName), l)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go s.cancelIfStalled(ctx, cancel, q)

	if err := s.waitInQueue(ctx, q, l); err != nil {
		return err
	}
	defer q.endTurn(l)

	err = s.call(ctx, func(ctx context.Context) error {
		return s.transact(ctx, lockName, fn)
	})
	if err == nil || isAnswer(err) {
		q.noteAnswer()
	}
	return err
}

// waitInQueue waits for a write's turn, for a limited time.
func (s *Store) waitInQueue(ctx context.Context, q *writeQueue, l lane) error {
	ctx, cancel := context.WithTimeoutCause(ctx, max(maxQueueTime, s.timeout), errQueueTooSlow)
	defer cancel()

	if err := q.awaitTurn(ctx, l); err != nil {
		return fmt.Errorf("sqlstore: %w: it was waiting for a lock, "+
			"behind other writes for the same identity, session or visitor", err)
	}
	return nil
}

// cancelIfStalled cancels a write once the database has answered nothing in its queue for the store's
// timeout. So a long queue fails no write while it moves, and in an outage no write waits for longer
// than it would have waited alone. cancelIfStalled returns early if ctx ends.
func (s *Store) cancelIfStalled(ctx context.Context, cancel context.CancelCauseFunc, q *writeQueue) {
	timeLeft := s.timeout
	for timeLeft > 0 {
		select {
		case <-time.After(timeLeft):
		case <-ctx.Done():
			return
		}

		timeLeft = s.timeout - q.timeSinceAnswer()
	}

	cancel(errTimeout)
}
