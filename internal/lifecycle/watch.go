package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

const (
	unconfirmedLimit = 3 * time.Second
	watchRetryDelay  = 250 * time.Millisecond
	// lastChance is how long a session that seems to have run out may await the store.
	lastChance = 500 * time.Millisecond
)

// AwaitEnd returns why a session has ended, or can no longer be confirmed. Until then
// it passes each state of the session to seen. It returns early if ctx ends.
func (s *Sessions) AwaitEnd(ctx context.Context, record *store.Record, seen func(*store.Record)) (err error) {
	for owner := store.OwnerOf(record.Session.Identity.ID); ctx.Err() == nil; {
		round, endRound := context.WithCancel(ctx)
		changed := s.cfg.Store.Watch(round, owner, record.Token) // first, so that no change slips by
		if record, err = s.confirm(ctx, record); err != nil {
			endRound()
			return err
		}
		seen(record)
		select {
		case <-changed:
		case <-time.After(time.Until(record.Deadline(s.cfg.Usual.IdleTimeout))):
		case <-ctx.Done():
		}
		endRound()
	}
	return ctx.Err()
}

// confirm returns the session as it is now, or why it can no longer be trusted.
func (s *Sessions) confirm(ctx context.Context, known *store.Record) (*store.Record, error) {
	left := max(0, time.Until(known.Deadline(s.cfg.Usual.IdleTimeout)))
	limited, cancel := context.WithTimeout(ctx, min(unconfirmedLimit-lastChance, left)+lastChance)
	defer cancel()
	for {
		latest, err := s.cfg.Store.Find(limited, store.Query{Token: known.Token, Fresh: true})
		switch err = s.storeError(ctx, err); { // by the caller's context: missing the limit is an outage
		case err == nil:
			return latest, latest.Ended(now(), s.cfg.Usual.IdleTimeout)
		case errors.Is(err, store.ErrNotFound):
			return nil, cmp.Or(known.Ended(now(), s.cfg.Usual.IdleTimeout), store.ErrRevoked)
		case !errors.Is(err, ErrUnavailable): // an answer, such as Kratos's that the level is now too low
			return nil, err
		}
		select {
		case <-time.After(watchRetryDelay):
		case <-limited.Done():
			return nil, cmp.Or(known.Ended(now(), s.cfg.Usual.IdleTimeout), err)
		}
	}
}
