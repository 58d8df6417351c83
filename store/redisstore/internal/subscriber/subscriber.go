// Package subscriber listens for changes on every primary, and passes them to a [cache.Log]. It
// renews the Log's lease for as long as it can prove that no change has been missed.
//
// It also takes part in the roll call, in which a writer asks the other instances to confirm that
// they have heard of its change. A writer that gets all confirmations need not wait for the leases
// to expire. docs/lease.md explains why both the lease and the roll call are safe.
//
// The package may import go-redis, format, primary and cache.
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

// After a subscription has ended, the delay before the next one doubles from the first of these to
// the second.
const (
	minResubscribeDelay = 50 * time.Millisecond
	maxResubscribeDelay = 2 * time.Second
)

var (
	errTopologyChanged = errors.New("the primaries or their slots are changing")
	errNoRoster        = errors.New("this instance takes no part in the roll call: " +
		"it is on a Cluster, its cache is off, or it is not subscribed")
)

// A Subscriber keeps one [cache.Log] up to date. Set its exported fields before calling any method.
// The methods may then be called concurrently.
type Subscriber struct {
	Router  *primary.Router
	Keys    format.Keys
	Changes *cache.Log

	// Logger receives the messages of [Subscriber.Report]. If it is nil, [slog.Default] is used.
	Logger *slog.Logger

	// Ended, if not nil, is called each time that a subscription has ended.
	Ended func()

	// trackingErr points to the reason why Redis does not report writes to keys, or to nil if it
	// does. The pointer itself is nil until the first lease has begun.
	trackingErr atomic.Pointer[error]

	// currentRoster is nil while this instance takes no part in the roll call.
	currentRoster atomic.Pointer[roster]
}

// AwaitCaches returns once no cache can miss a change that was published before the call. This is
// the writer's half of the guarantee that no cache gives an old answer.
//
// It returns nil if every instance has confirmed the change. Otherwise it has waited for all leases
// to expire, and returns the reason why it had to. That is not a failure.
func (s *Subscriber) AwaitCaches() (waitReason error) {
	leasesEnded := time.After(cache.LeasesEndWithin)

	r := s.currentRoster.Load()
	if r == nil {
		<-leasesEnded
		return errNoRoster
	}
	return r.await(leasesEnded)
}

// Run follows the changes on every primary until ctx ends. Whenever anything goes wrong, it ends the
// lease and subscribes again.
func (s *Subscriber) Run(ctx context.Context) {
	delay := minResubscribeDelay

	for ctx.Err() == nil {
		renewer := &leaseRenewer{subscriber: s}
		err := s.follow(ctx, renewer)

		hadLease := renewer.stop(err)
		if hadLease {
			delay = minResubscribeDelay
		}
		if s.Ended != nil {
			s.Ended()
		}

		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
		delay = min(2*delay, maxResubscribeDelay)
	}
}

// follow subscribes to every primary, and lets the connections renew the lease until one of them
// fails or ctx ends. It returns the reason.
//
// One lease covers all primaries, so it does not matter which of them publishes a change.
func (s *Subscriber) follow(ctx context.Context, renewer *leaseRenewer) error {
	primaries, err := s.Router.All(ctx)
	if err != nil {
		return err
	}

	if s.Router.IsRedisCluster() {
		whole := primary.CombineShards(primaries)
		if whole.Slots != primary.ClusterSlots || whole.Migrating {
			// Keys may be on their way to a node that is not in the list.
			return errTopologyChanged
		}
	}

	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	// The list must be complete before any connection runs, because each of them reads it.
	for _, p := range primaries {
		renewer.connections = append(renewer.connections, s.newConnection(p, renewer))
	}
	for _, c := range renewer.connections {
		started := s.Router.Go(func(context.Context) { c.run(ctx, fail) })
		if !started {
			c.close()
		}
	}

	<-ctx.Done()
	return context.Cause(ctx)
}
