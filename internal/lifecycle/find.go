package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// FindLive returns the live session whose current token is key, or nil. now is when the
// request began.
func (s *Sessions) FindLive(ctx context.Context, key store.TokenKey, now time.Time) (*store.Record, error) {
	return s.findLive(ctx, store.Query{Token: key, Began: now}, now)
}

// StillLive returns record if it is live at now. One that seems to have run out is read
// again, because it may have been used or extended since; the result may then be nil.
func (s *Sessions) StillLive(ctx context.Context, record *store.Record, now time.Time) (*store.Record, error) {
	if record.Ended(now, s.cfg.Usual.IdleTimeout) == nil {
		return record, nil
	}
	return s.Reread(ctx, record, now)
}

// MayBeBehind reports whether record is from a cache that would not have heard of a step-up.
func (s *Sessions) MayBeBehind(record *store.Record) bool { return s.cacheLags && record.Cached }

// Reread is FindLive for a record that is known, and never answers from a cache.
func (s *Sessions) Reread(ctx context.Context, record *store.Record, now time.Time) (*store.Record, error) {
	return s.findLive(ctx, store.Query{Token: record.Token, Fresh: true}, now)
}

func (s *Sessions) findLive(ctx context.Context, q store.Query, now time.Time) (*store.Record, error) {
	record, err := s.cfg.Store.Find(ctx, q)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, s.storeError(ctx, err)
	}
	switch s.misses.reset(); {
	case errors.Is(err, store.ErrNotFound) || record.Token != q.Token:
		return nil, nil
	case record.Ended(now, s.cfg.Usual.IdleTimeout) == nil:
		return record, nil
	case record.Cached && !q.Fresh: // another instance may have seen activity
		q.Fresh = true
		return s.findLive(ctx, q, now)
	}
	return nil, nil
}

// read returns a record, live or not, and never from a cache.
func (s *Sessions) read(ctx context.Context, q store.Query) (*store.Record, error) {
	q.Fresh = true
	record, err := s.cfg.Store.Find(ctx, q)
	return record, s.storeError(ctx, err)
}
