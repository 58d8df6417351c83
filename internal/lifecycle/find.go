package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// ReadOnlyStore is the part of [store.Store] that gates need. It is all that Kratos can offer.
type ReadOnlyStore interface {
	Find(ctx context.Context, q store.Query) (*store.Record, error)
	Watch(ctx context.Context, owner store.Owner, token store.TokenKey) <-chan struct{}
}

// A Finder finds live sessions and watches them. It changes nothing, and is safe for concurrent use.
type Finder struct {
	store       ReadOnlyStore
	idleTimeout time.Duration
	outages     *outages

	// cacheLags says that the store's cache is not told when a session changes.
	cacheLags bool
}

// RemoteFinder returns a Finder for sessions that another server keeps. That server does not
// announce changes, so a record from remote's cache may be behind.
func (s *Sessions) RemoteFinder(remote ReadOnlyStore) *Finder {
	return &Finder{
		store:       remote,
		idleTimeout: s.idleTimeout,
		outages:     s.outages,
		cacheLags:   true,
	}
}

// FindLive returns the live session whose current token has this key, or nil if there is none.
// The time now is when the request began.
//
// Here and in the other exported methods of a Finder, a pending session counts as live. A caller
// that lets anyone in must ask [IsPending] too.
func (f *Finder) FindLive(ctx context.Context, key store.TokenKey, now time.Time) (*store.Record, error) {
	return f.findLive(ctx, store.Query{Token: key, Began: now}, now)
}

// StillLive returns record if it is live at now. If the record seems to have ended, it is read
// again, because it may have been used or extended since. The result is nil if it has ended.
func (f *Finder) StillLive(ctx context.Context, record *store.Record, now time.Time) (*store.Record, error) {
	if f.isLiveOrPending(record, now) {
		return record, nil
	}
	return f.Reread(ctx, record, now)
}

// MayBeBehind reports whether record came from a cache that would not have heard of a step-up.
func (f *Finder) MayBeBehind(record *store.Record) bool {
	return f.cacheLags && record.Cached
}

// Reread is like [Finder.FindLive] for the token of a known record, but it bypasses any cache.
func (f *Finder) Reread(ctx context.Context, record *store.Record, now time.Time) (*store.Record, error) {
	return f.findLive(ctx, store.Query{Token: record.Token, Fresh: true}, now)
}

func (f *Finder) findLive(ctx context.Context, q store.Query, now time.Time) (*store.Record, error) {
	record, err := f.store.Find(ctx, q)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, f.outages.storeError(ctx, err)
	}
	f.outages.storeAnswered()

	// A store also finds a session by a token that has been replaced, so that it can be revoked.
	if errors.Is(err, store.ErrNotFound) || record.Token != q.Token {
		return nil, nil
	}
	if f.isLiveOrPending(record, now) {
		return record, nil
	}

	// A cached record may only seem idle, because caches are not told of activity elsewhere.
	if record.Cached && !q.Fresh {
		q.Fresh = true
		return f.findLive(ctx, q, now)
	}
	return nil, nil
}

// read returns a record, whether it is live or not. It bypasses any cache.
func (f *Finder) read(ctx context.Context, q store.Query) (*store.Record, error) {
	q.Fresh = true
	record, err := f.store.Find(ctx, q)
	return record, f.outages.storeError(ctx, err)
}

// SessionIDOf returns the id of the session that a token has led to, even if the token has been
// replaced since or the session has ended. It returns uuid.Nil for an unknown token.
func (f *Finder) SessionIDOf(ctx context.Context, key store.TokenKey) (uuid.UUID, error) {
	record, err := f.read(ctx, store.Query{Token: key})
	if errors.Is(err, store.ErrNotFound) {
		return uuid.Nil, nil
	}
	if err != nil {
		return uuid.Nil, err
	}
	return record.Session.ID, nil
}

func (f *Finder) isLiveOrPending(record *store.Record, now time.Time) bool {
	return f.isLive(record, now) || awaitsSecondFactor(record, now)
}

func (f *Finder) isLive(record *store.Record, now time.Time) bool {
	return record.Ended(now, f.idleTimeout) == nil
}
