package sqlstore

import (
	"context"
	"time"
)

const (
	pruneEvery = time.Second
	pruneStep  = 100 // rows of each kind
)

// pruneIfDue takes one bounded step. While steps are full, each new session or visitor takes
// another, so pruning keeps up with any rate. A failure only leaves the work for later.
func (s *Store) pruneIfDue(ctx context.Context) {
	due, now := s.nextPrune.Load(), time.Now()
	if now.UnixMilli() < due || !s.nextPrune.CompareAndSwap(due, now.Add(pruneEvery).UnixMilli()) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.timeout/5)
	defer cancel()
	_ = s.transact(ctx, []byte("prune"), func(t *tx) error {
		sessions, err := t.expired("sessions")
		if err != nil {
			return err
		}
		visitors, err := t.expired("visitors")
		if err != nil {
			return err
		}
		if max(len(sessions), len(visitors)) == pruneStep {
			defer s.nextPrune.Store(0)
		}
		if err := t.deleteSessions(sessions); err != nil {
			return err
		}
		return t.deleteVisitors(visitors)
	})
}

func (t *tx) expired(table string) (ids [][]byte, err error) {
	text := "SELECT id FROM {p}" + table + " WHERE keep_until <= ? ORDER BY keep_until LIMIT ? {skip locked}"
	err = t.query(text, []any{t.now.UnixMilli(), pruneStep}, func(scan scanner) error {
		ids = append(ids, nil)
		return scan(&ids[len(ids)-1])
	})
	return ids, err
}

// Rows are deleted one table at a time, because SQLite's foreign keys are off by default.

func (t *tx) deleteSessions(ids [][]byte) error {
	for _, text := range []string{"DELETE FROM {p}retired_tokens WHERE session_id IN", "DELETE FROM {p}sessions WHERE id IN"} {
		if err := t.execIn(text, ids); err != nil {
			return err
		}
	}
	return t.deleteValues(ids, sessionHolder)
}

func (t *tx) deleteVisitors(ids [][]byte) error {
	if err := t.execIn("DELETE FROM {p}visitors WHERE id IN", ids); err != nil {
		return err
	}
	return t.deleteValues(ids, visitorHolder)
}

func (t *tx) deleteValues(ids [][]byte, holderOf func([]byte) []byte) error {
	holders := make([][]byte, len(ids))
	for i, id := range ids {
		holders[i] = holderOf(id)
	}
	return t.execIn("DELETE FROM {p}values WHERE holder IN", holders)
}
