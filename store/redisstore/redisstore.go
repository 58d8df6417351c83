// Package redisstore keeps sessions in Redis 7.0 or later: standalone, behind
// Sentinel, or as a Cluster.
//
// Sessions are cached in the process under a lease, so a warm request sends Redis
// nothing, and yet a revoke that has returned is honoured by every instance. A
// revoke waits for their confirmations, or 100 ms in any doubt. docs/performance.md explains the
// lease, and docs/redis.md the keys and how to run Redis.
//
// The package imports go-redis, store and its own internal packages, and never middleware.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/subscriber"
)

// Options configures a [Store]. The zero value works.
type Options struct {
	// Prefix begins the name of every key and channel. Stores with the same prefix
	// share sessions. The default is "sessiongate:".
	Prefix string

	// Timeout bounds each call's wait for Redis, whatever the client's own
	// timeouts are. The default is 1s.
	Timeout time.Duration

	// DisableCache sends every read to Redis. Revokes then wait out the lease,
	// because other instances may have caches.
	DisableCache bool

	// CacheBytes bounds the cache's memory. The default is 64 MiB.
	CacheBytes int64

	// WaitReplicas makes each call that ends or changes a session fail unless this
	// many replicas confirm it within half of Timeout. The write stays on the
	// primary even then, and it is safe to repeat. The default, 0, waits for none.
	WaitReplicas int

	// Logger hears when the cache cannot be used for long, and why. The default is
	// [slog.Default].
	Logger *slog.Logger
}

// Store is a [store.ValueStore] in Redis. Make one with [New].
type Store struct {
	router   *primary.Router
	keys     format.Keys
	replicas int

	changes    *cache.Log
	cache      *cache.Records // nil when disabled
	watchers   *cache.Watchers
	subscriber *subscriber.Subscriber
	subscribe  func() // starts following changes, once

	hits, misses              atomic.Uint64
	earlyWrites, waitedWrites atomic.Uint64
	lastDoubt                 atomic.Pointer[error]
}

// New returns a store that uses client, which comes from [redis.NewClient],
// [redis.NewFailoverClient], [redis.NewFailoverClusterClient] or
// [redis.NewClusterClient]. A Ring is refused: it moves keys between servers
// without their data, which could bring a revoked session back.
//
// New does not wait for Redis, and works while Redis is down.
func New(client redis.UniversalClient, opts Options) (*Store, error) {
	switch {
	case opts.Timeout < 0:
		return nil, errors.New("redisstore: Options.Timeout is negative")
	case opts.CacheBytes < 0:
		return nil, errors.New("redisstore: Options.CacheBytes is negative")
	case opts.WaitReplicas < 0:
		return nil, errors.New("redisstore: Options.WaitReplicas is negative")
	}
	s := &Store{
		keys:     format.Keys(cmp.Or(opts.Prefix, "sessiongate:")),
		replicas: opts.WaitReplicas,
		changes:  cache.NewLog(),
	}
	var err error
	if s.router, err = primary.NewRouter(client, cmp.Or(opts.Timeout, time.Second)); err != nil {
		return nil, named(err)
	}
	s.watchers = cache.NewWatchers(s.changes)
	sub := &subscriber.Subscriber{Router: s.router, Keys: s.keys, Changes: s.changes, Logger: opts.Logger, Ended: func() {}}
	s.subscriber = sub
	s.subscribe = sync.OnceFunc(func() {
		s.router.Go(sub.Run)
		s.router.Go(sub.Report)
		s.router.Go(s.watchers.Run)
	})
	if !opts.DisableCache {
		s.cache = cache.NewRecords(s.changes, cmp.Or(opts.CacheBytes, 64<<20))
		sub.Ended = s.cache.Empty
		s.subscribe()
	}
	return s, nil
}

// Watch implements [store.Store]. It uses the cache's subscription, which it starts
// if the cache is off, and falls back to polling while there is no lease.
func (s *Store) Watch(ctx context.Context, owner store.Owner, token store.TokenKey) <-chan struct{} {
	s.subscribe()
	return s.watchers.Watch(ctx, owner, token)
}

// Close stops the store's goroutines and leaves the client open. Later calls on
// the store fail. If Redis is not answering, Close returns after Timeout, and a
// goroutine inside go-redis ends when the client gives up.
func (s *Store) Close() error {
	s.router.Close()
	s.changes.End(primary.ErrClosed)
	s.watchers.Close()
	return nil
}

// storeError turns Redis's answers into those of package store.
func storeError(err error) error {
	switch {
	case errors.Is(err, redis.Nil):
		return store.ErrNotFound
	case err != nil && primary.IsWrongType(err):
		return store.ErrDamaged
	}
	return err
}

// named marks an error as this package's. Absence is an answer, not a fault.
func named(err error) error {
	if err == nil || errors.Is(err, store.ErrNotFound) {
		return err
	}
	return fmt.Errorf("redisstore: %w", err)
}

// Stats is a snapshot for dashboards and health checks.
type Stats struct {
	// Hits counts tokens answered from the cache, and Misses those read from Redis.
	Hits, Misses uint64
	// Entries and Bytes estimate the cache's size.
	Entries int
	Bytes   int64
	// Leased reports whether the cache may be used right now, without waiting for Redis.
	Leased bool
	// LeaseError says why there is no lease. It is nil while there is one, and before the
	// first attempt to get one has ended.
	LeaseError error
	// EarlyWrites counts the revokes and other changes to sessions that every cache confirmed,
	// and WaitedWrites those that waited out the lease.
	EarlyWrites, WaitedWrites uint64
	// WaitReason says why the last of those waited. It is nil until one has.
	WaitReason error
}

// Stats returns the store's counters and the state of its lease.
func (s *Store) Stats() Stats {
	leased, why := s.changes.Status()
	stats := Stats{Hits: s.hits.Load(), Misses: s.misses.Load(), Leased: leased, LeaseError: named(why)}
	stats.EarlyWrites, stats.WaitedWrites = s.earlyWrites.Load(), s.waitedWrites.Load()
	if doubt := s.lastDoubt.Load(); doubt != nil {
		stats.WaitReason = *doubt
	}
	if s.cache != nil {
		stats.Entries, stats.Bytes = s.cache.Size()
	}
	return stats
}
