package sqlstore

import (
	"context"
	"time"
)

const (
	// pruneInterval is the time between batches while there is no backlog.
	pruneInterval = time.Second

	// pruneBatchSize is how many sessions, and how many visitors, one batch deletes at most.
	pruneBatchSize = 100
)

// pruneIfDue deletes one batch of expired rows, unless that was done recently. It is called after each
// write that may add a session or a visitor, so the store needs no background job.
func (s *Store) pruneIfDue(ctx context.Context) {
	due := s.nextPrune.Load()
	now := time.Now()
	if now.UnixMilli() < due {
		return
	}

	// If several callers find a batch due, only one of them deletes it.
	won := s.nextPrune.CompareAndSwap(due, now.Add(pruneInterval).UnixMilli())
	if !won {
		return
	}

	// The caller's write has succeeded and its user is waiting, so pruning gets little time.
	// A failure only leaves the rows for a later batch.
	ctx, cancel := context.WithTimeout(ctx, s.timeout/5)
	defer cancel()

	_ = s.transact(ctx, []byte("prune"), pruneBatch)
}

// pruneBatch deletes the sessions and visitors that expired first.
func pruneBatch(t *tx) error {
	sessions, err := t.lockExpired("sessions")
	if err != nil {
		return err
	}

	visitors, err := t.lockExpired("visitors")
	if err != nil {
		return err
	}

	// A full batch suggests a backlog, so the next batch is due as soon as this one is deleted.
	// Each new row then removes many old ones, which keeps up with any rate of writes.
	if len(sessions) == pruneBatchSize || len(visitors) == pruneBatchSize {
		defer t.nextPrune.Store(0)
	}

	if err := t.deleteSessions(sessions); err != nil {
		return err
	}
	return t.deleteVisitors(visitors)
}

// lockExpired locks a batch of the table's expired rows, and returns their ids.
func (t *tx) lockExpired(table string) ([][]byte, error) {
	selectExpired := "SELECT id FROM {p}" + table +
		" WHERE keep_until <= ? ORDER BY keep_until LIMIT ? {skip locked}"

	var ids [][]byte
	err := t.query(selectExpired, []any{t.now.UnixMilli(), pruneBatchSize}, func(scan scanner) error {
		var id []byte
		if err := scan(&id); err != nil {
			return err
		}

		ids = append(ids, id)
		return nil
	})
	return ids, err
}

// deleteSessions deletes sessions together with their retired tokens and their values. The schema
// cannot cascade the deletion, because SQLite's foreign keys are off by default.
func (t *tx) deleteSessions(ids [][]byte) error {
	if err := t.execIn("DELETE FROM {p}retired_tokens WHERE session_id IN", ids); err != nil {
		return err
	}
	if err := t.execIn("DELETE FROM {p}sessions WHERE id IN", ids); err != nil {
		return err
	}
	return t.deleteValues(ids, sessionHolderKey)
}

// deleteVisitors deletes visitors together with their values.
func (t *tx) deleteVisitors(ids [][]byte) error {
	if err := t.execIn("DELETE FROM {p}visitors WHERE id IN", ids); err != nil {
		return err
	}
	return t.deleteValues(ids, visitorHolderKey)
}

// deleteValues deletes all values of some sessions or some visitors, depending on holderKey.
func (t *tx) deleteValues(ids [][]byte, holderKey func(id []byte) []byte) error {
	keys := make([][]byte, len(ids))
	for i, id := range ids {
		keys[i] = holderKey(id)
	}
	return t.execIn("DELETE FROM {p}values WHERE holder IN", keys)
}
