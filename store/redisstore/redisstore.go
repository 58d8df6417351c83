// Package redisstore keeps sessions in Redis 7.0 or later. The server may be standalone, behind
// Sentinel, or a Redis Cluster.
//
// Each instance of an application caches sessions in its own memory, so a request with a cached
// session sends nothing to Redis. Even so, once a call that revokes a session has returned, no
// instance accepts that session.
//
// To make that so, a cache may be used only while it holds a lease, which it renews, for as long as
// it is needed, by proving that it has heard of every change.
//
// A revoke returns when all instances have confirmed it or, if that is in any doubt, after the 100 ms
// in which their leases expire. docs/lease.md explains the lease. docs/redis.md lists the keys, and
// says how to run Redis.
//
// The package imports go-redis, store, failurelog, keyedlock and its own internal packages. It never
// imports middleware.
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

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/keyedlock"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/subscriber"
)

const (
	defaultPrefix     = "sessiongate:"
	defaultTimeout    = time.Second
	defaultCacheBytes = 64 << 20
)

// Options configures a [Store]. The zero value is ready to use.
type Options struct {
	// Prefix begins the name of every key and channel. Stores that have the same prefix share
	// their sessions. The default is "sessiongate:".
	Prefix string

	// Timeout limits how long each call waits for Redis, whatever timeouts the client itself has.
	// For an identity with hundreds of stored sessions, a call may take several steps, each with this limit.
	// The default is one second.
	Timeout time.Duration

	// DisableCache makes the store send every read to Redis. A revoke then takes at least 100 ms,
	// because the store must wait for the leases of any other instances that do have a cache.
	DisableCache bool

	// CacheBytes limits the memory that the cache takes. The default is 64 MiB.
	CacheBytes int64

	// WaitReplicas is the number of replicas that must confirm each call that ends or changes a
	// session. If fewer do so within half of Timeout, the call fails. The write then stays on the
	// primary, and it is safe to repeat the call. The default is 0, which waits for no replica.
	WaitReplicas int

	// Logger receives a warning, with the reason, when the cache has been unusable for about a
	// second, and a message when it is usable again. It also hears of damaged records that a listing
	// has skipped. The default is [slog.Default].
	Logger *slog.Logger
}

func (opts *Options) validate() error {
	if opts.Timeout < 0 {
		return errors.New("redisstore: Options.Timeout is negative")
	}
	if opts.CacheBytes < 0 {
		return errors.New("redisstore: Options.CacheBytes is negative")
	}
	if opts.WaitReplicas < 0 {
		return errors.New("redisstore: Options.WaitReplicas is negative")
	}
	return nil
}

// A Store is a [store.ValueStore] that keeps sessions and their values in Redis. Create one with
// [New], and call [Store.Close] when it is no longer needed. A Store is safe for concurrent use.
type Store struct {
	router       *primary.Router
	keys         format.Keys
	waitReplicas int
	log          *failurelog.Log

	// surveys lets one survey of an identity run at a time, so that the next can use its result.
	surveys keyedlock.Locks[store.Owner]

	changes    *cache.Log
	cache      *cache.Records // nil if the cache is disabled
	watchers   *cache.Watchers
	subscriber *subscriber.Subscriber

	// subscribe calls startFollowing the first time that it is called, and does nothing after that.
	subscribe func()

	// These are reported by Stats.
	hits           atomic.Uint64
	misses         atomic.Uint64
	earlyWrites    atomic.Uint64
	waitedWrites   atomic.Uint64
	lastWaitReason atomic.Pointer[error]
}

// New returns a store that uses client. The client must come from [redis.NewClient],
// [redis.NewFailoverClient], [redis.NewFailoverClusterClient] or [redis.NewClusterClient].
// New refuses a Ring, because a Ring assigns keys to other servers without moving their data, which
// could bring a revoked session back.
//
// New does not wait for Redis, so it succeeds even while Redis is down.
func New(client redis.UniversalClient, opts Options) (*Store, error) {
	if err := opts.validate(); err != nil {
		return nil, err
	}

	router, err := primary.NewRouter(client, cmp.Or(opts.Timeout, defaultTimeout))
	if err != nil {
		return nil, wrapError(err)
	}

	keys := format.Keys(cmp.Or(opts.Prefix, defaultPrefix))
	changes := cache.NewLog()
	s := &Store{
		router:       router,
		keys:         keys,
		waitReplicas: opts.WaitReplicas,
		log:          failurelog.New(opts.Logger),
		changes:      changes,
		watchers:     cache.NewWatchers(changes),
		subscriber: &subscriber.Subscriber{
			Router:  router,
			Keys:    keys,
			Changes: changes,
			Logger:  opts.Logger,
		},
	}
	s.subscribe = sync.OnceFunc(s.startFollowing)

	if !opts.DisableCache {
		s.cache = cache.NewRecords(changes, cmp.Or(opts.CacheBytes, defaultCacheBytes))
		s.subscriber.Ended = s.cache.Empty
		s.subscribe()
	}
	return s, nil
}

// startFollowing starts the goroutines that follow changes to sessions.
func (s *Store) startFollowing() {
	s.router.Go(s.subscriber.Run)
	s.router.Go(s.subscriber.Report)
	s.router.Go(s.watchers.Run)
}

// Watch implements [store.Store]. It learns of changes from the same subscription as the cache. If
// the cache is disabled, the first call starts that subscription. While the store has no lease,
// Watch makes its caller poll instead.
func (s *Store) Watch(ctx context.Context, owner store.Owner, token store.TokenKey) <-chan struct{} {
	s.subscribe()
	return s.watchers.Watch(ctx, owner, token)
}

// Close stops the store's goroutines, and makes later calls on the store fail. It does not close
// the client, and always returns nil.
//
// If Redis is not answering, Close returns after [Options.Timeout]. A goroutine may then remain
// inside go-redis until the client gives up.
func (s *Store) Close() error {
	s.router.Close()
	s.changes.End(primary.ErrClosed)
	s.watchers.Close()
	return nil
}

// storeError translates the errors of Redis that have an equivalent in package store.
func storeError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, redis.Nil):
		return store.ErrNotFound
	case primary.IsWrongType(err):
		return store.ErrDamaged
	default:
		return err
	}
}

// wrapError adds the name of the package to an error. It leaves [store.ErrNotFound] as it is,
// because that is an ordinary answer and not a failure.
func wrapError(err error) error {
	if err == nil || errors.Is(err, store.ErrNotFound) {
		return err
	}
	return fmt.Errorf("redisstore: %w", err)
}
