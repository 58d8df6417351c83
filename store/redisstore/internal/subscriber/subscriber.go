// Package subscriber listens for changes on every primary, tells a [cache.Log] of them,
// and renews its lease for as long as it can prove that none has been missed. It also
// asks the other instances whether they have heard of a change, and answers them.
//
// It may import go-redis, format, primary and cache.
package subscriber

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

const (
	renewEvery = format.Lease / 4

	minResubscribeDelay = 50 * time.Millisecond
	maxResubscribeDelay = 2 * time.Second
)

var errTopologyChanged = errors.New("the primaries or their slots are changing")

// Subscriber feeds one Log.
type Subscriber struct {
	Router  *primary.Router
	Keys    format.Keys
	Changes *cache.Log
	Logger  *slog.Logger // nil is slog.Default
	// Ended is called each time that the subscription has ended.
	Ended func()

	untracked     atomic.Pointer[error] // why Redis does not report changes to keys
	currentRoster atomic.Pointer[roster]
}

var errNoRoster = errors.New("this instance takes no part in the roll call: it is on a Cluster, its cache is off, or it is not subscribed")

// AwaitCaches is the writer's half of the promise. It returns once no cache can miss a change
// that was published before the call: nil if all have confirmed that, and otherwise why it has
// waited for their leases to end.
func (s *Subscriber) AwaitCaches() (doubt error) {
	leasesEnded := time.After(cache.LeasesEndWithin)
	if r := s.currentRoster.Load(); r != nil {
		return r.await(leasesEnded)
	}
	<-leasesEnded
	return errNoRoster
}

// Run follows the changes on every primary until ctx ends.
func (s *Subscriber) Run(ctx context.Context) {
	for delay := minResubscribeDelay; ctx.Err() == nil; delay = min(2*delay, maxResubscribeDelay) {
		proofs := &proofs{subscriber: s}
		if hadLease := proofs.stop(s.follow(ctx, proofs)); hadLease {
			delay = minResubscribeDelay
		}
		s.Ended()
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
	}
}

// follow subscribes, then renews the lease until anything goes wrong. There is one
// lease for all primaries, so it does not matter which of them publishes a change.
func (s *Subscriber) follow(ctx context.Context, proofs *proofs) error {
	primaries, err := s.Router.All(ctx)
	if err != nil {
		return err
	}
	var whole primary.Shard
	for _, p := range primaries {
		whole = whole.Plus(p.Shard)
	}
	if s.Router.IsRedisCluster() && (whole.Slots != primary.ClusterSlots || whole.Migrating) {
		return errTopologyChanged // keys may be going to a node that we do not follow
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	for _, p := range primaries {
		proofs.connections = append(proofs.connections, s.newConnection(p, proofs))
	}
	for _, c := range proofs.connections {
		if !s.Router.Go(func(context.Context) { c.run(ctx, fail) }) {
			c.close()
		}
	}
	<-ctx.Done()
	return context.Cause(ctx)
}
