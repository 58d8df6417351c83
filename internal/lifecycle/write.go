package lifecycle

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// apply sees a write through: a client that hangs up must not be able to stop a revoke.
func (s *Sessions) apply(ctx context.Context, c store.Change) (store.Result, error) {
	ctx = context.WithoutCancel(ctx)
	result, err := s.cfg.Store.Apply(ctx, c)
	return result, s.storeError(ctx, err)
}

// Whether caches and watchers must hear of a rewrite.
const (
	announced = false
	quietly   = true
)

// rewrite edits a copy of a live record, and stores it only if nothing else has been
// written to the record meanwhile. So it revives nothing and undoes nothing.
func (s *Sessions) rewrite(ctx context.Context, q store.Query, quiet bool, edit func(*store.Record, time.Time) error) (*store.Record, error) {
	var record *store.Record
	err := s.RetryConflicts(ctx, func() error {
		stored, err := s.read(ctx, q)
		if err != nil {
			return err
		}
		at := now()
		if stored.Ended(at, s.cfg.Usual.IdleTimeout) != nil {
			return store.ErrNotFound
		}
		record = new(*stored)
		record.Session = *stored.Session.Clone()
		if err := edit(record, at); err != nil {
			return err
		}
		s.setDeadlines(record)
		_, err = s.apply(ctx, store.Change{Owner: store.OwnerOf(record.Session.Identity.ID), Replace: record, Quiet: quiet})
		return err
	})
	return record, err
}

// RetryConflicts repeats a write while it returns [store.ErrConflict]: up to 100 tries, with ever
// longer random pauses.
func (s *Sessions) RetryConflicts(ctx context.Context, write func() error) error {
	for n := range 100 {
		if err := write(); !errors.Is(err, store.ErrConflict) {
			return err
		}
		time.Sleep(rand.N(time.Duration(1+n*n) * 20 * time.Microsecond))
	}
	return s.Unavailable(ctx, writesCollide, errors.New("too many concurrent writes to one session or value"))
}

func (s *Sessions) setDeadlines(record *store.Record) {
	record.LiveUntil = record.Deadline(s.cfg.Usual.IdleTimeout)
	if record.Session.ExpiresAt.After(record.KeepUntil) {
		record.KeepUntil = record.Session.ExpiresAt
	}
}
