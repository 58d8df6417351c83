package subscriber

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// A connection is the subscription to one primary. It runs two goroutines: one receives messages,
// and the other sends heartbeats and the messages of the roll call.
type connection struct {
	*Subscriber
	primary primary.Info
	renewer *leaseRenewer

	id         string // a random id, by which other instances know this one
	ownChannel string // the channel to which only this connection subscribes

	sender   *redis.Client
	listener *redis.Client
	pubsub   *redis.PubSub // the subscription of listener

	// subscribed is closed once all channels have been joined. The two fields below it do not
	// change after that.
	subscribed  chan struct{}
	trackingErr error   // why Redis does not report writes to keys, or nil if it does
	roster      *roster // nil if this instance takes no part in the roll call

	// unheardTicks counts the ticks of the heartbeat timer for which a heartbeat has been on its way
	// without any arriving.
	unheardTicks atomic.Int64

	// replicationID is from the latest reading of the statistics. Only the sending goroutine uses it.
	replicationID string

	// renewer.mu guards these.
	heard     cache.Moment  // when the latest heartbeat that has arrived on the subscription was sent
	confirmed cache.Moment  // when the latest heartbeat that found the server to be the primary was sent
	pause     time.Duration // the pause that follows the confirmed heartbeat
	proof     cache.Proof   // what the earlier of those two heartbeats has shown
}

// newConnection returns a connection that has not yet sent anything to Redis.
func (s *Subscriber) newConnection(p primary.Info, renewer *leaseRenewer) *connection {
	id := uuid.NewString()
	c := &connection{
		Subscriber: s,
		primary:    p,
		renewer:    renewer,
		id:         id,
		ownChannel: s.Keys.LinkChannel(id),
		subscribed: make(chan struct{}),
	}

	c.listener = primary.NewPrivateClient(p.Node, c.enableTracking)
	c.sender = primary.NewPrivateClient(p.Node, nil)
	c.pubsub = c.listener.Subscribe(context.Background())
	return c
}

// run receives messages and sends heartbeats until ctx ends. If either stops, it calls fail, which
// must end ctx.
func (c *connection) run(ctx context.Context, fail context.CancelCauseFunc) {
	defer c.close()

	var running sync.WaitGroup
	running.Go(func() { fail(c.receive(ctx)) })
	running.Go(func() { fail(c.sendHeartbeats(ctx)) })
	<-ctx.Done()

	// Closing the subscription is the only way to interrupt its Receive method.
	_ = c.pubsub.Close()
	running.Wait()

	if c.roster != nil {
		c.leave(context.Cause(ctx))
	}
}

// leave tells the other instances that they need not wait for this one.
func (c *connection) leave(why error) {
	// The lease must end first, because writers will return as soon as they have the message.
	c.renewer.stop(why)

	ctx, cancel := context.WithTimeout(context.Background(), min(c.Router.Timeout(), format.HereEvery))
	defer cancel()

	// An error does not matter. The others also forget an instance that stops saying "here".
	gone := format.RollCall{Verb: format.Gone, From: c.id}
	c.sender.Publish(ctx, c.Keys.RollChannel(), gone.Encode())
}

func (c *connection) close() {
	_ = c.sender.Close()
	_ = c.listener.Close()
}

// patientTimeout returns the time limit for subscribing and for sending a heartbeat. It is longer
// than the limit for other calls, because giving up ends the lease and empties the cache.
func (c *connection) patientTimeout() time.Duration {
	return 3 * c.Router.Timeout()
}
