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
	for range attempts {
		stored, err := s.read(ctx, q)
		if err != nil {
			return nil, err
		}
		at := now()
		if stored.Ended(at, s.cfg.Usual.IdleTimeout) != nil {
			return nil, store.ErrNotFound
		}
		record := *stored
		record.Session = *stored.Session.Clone()
		if err := edit(&record, at); err != nil {
			return nil, err
		}
		s.setDeadlines(&record)
		_, err = s.apply(ctx, store.Change{Owner: store.OwnerOf(record.Session.Identity.ID), Replace: &record, Quiet: quiet})
		if !errors.Is(err, store.ErrConflict) {
			return &record, err
		}
	}
	return nil, s.Unavailable(ctx, errors.New("too many concurrent writes to one session"))
}

// attempts paces a write that lost a race: up to 100 tries, with ever longer random pauses.
func attempts(try func() bool) {
	for n := 0; n < 100 && try(); n++ {
		time.Sleep(rand.N(time.Duration(1+n*n) * 20 * time.Microsecond))
	}
}

func (s *Sessions) setDeadlines(record *store.Record) {
	record.LiveUntil = record.Deadline(s.cfg.Usual.IdleTimeout)
	if record.Session.ExpiresAt.After(record.KeepUntil) {
		record.KeepUntil = record.Session.ExpiresAt
	}
}
