package subscriber

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// invalidations is where Redis reports the keys that it tracks.
const invalidations = "__redis__:invalidate"

// connection is the subscription to one primary.
type connection struct {
	*Subscriber
	primary primary.Info
	proofs  *proofs

	listener, sender *redis.Client
	sub              *redis.PubSub
	link, ownChannel string
	subscribed       chan struct{}
	untracked        error        // set before subscribed is closed
	roster           *roster      // the same; nil if this instance takes no part in the roll call
	unheard          atomic.Int64 // ticks since a heartbeat arrived

	// When the last heartbeat was sent that has arrived, and the last that found the server
	// to be the primary. proofs guards them.
	heard, confirmed cache.Moment
}

func (s *Subscriber) newConnection(p primary.Info, proofs *proofs) *connection {
	c := &connection{Subscriber: s, primary: p, proofs: proofs, link: uuid.NewString(), subscribed: make(chan struct{})}
	c.ownChannel = s.Keys.LinkChannel(c.link)
	c.listener, c.sender = primary.NewPrivateClient(p.Node, c.track), primary.NewPrivateClient(p.Node, nil)
	c.sub = c.listener.Subscribe(context.Background())
	return c
}

// run listens and sends heartbeats until ctx ends, and calls fail if either stops.
func (c *connection) run(ctx context.Context, fail context.CancelCauseFunc) {
	defer c.close()
	var running sync.WaitGroup
	running.Go(func() { fail(c.receive(ctx)) })
	running.Go(func() { fail(c.sendHeartbeats(ctx)) })
	<-ctx.Done()
	_ = c.sub.Close() // the only way to interrupt Receive
	running.Wait()
	if c.roster != nil {
		c.leave(context.Cause(ctx))
	}
}

// leave ends the lease before it tells the writers that they need not wait for this instance.
func (c *connection) leave(why error) {
	c.proofs.stop(why)
	ctx, cancel := context.WithTimeout(context.Background(), min(c.Router.Timeout(), format.HereEvery))
	defer cancel()
	c.sender.Publish(ctx, c.Keys.RollChannel(), format.RollCall{Verb: format.Gone, From: c.link}.Encode()) // or they will find out
}

func (c *connection) close() {
	_ = c.sender.Close()
	_ = c.listener.Close()
}

// track asks Redis to report every change to our keys, so that one made around the
// library is noticed too. A refusal is no failure.
func (c *connection) track(ctx context.Context, conn *redis.Conn) error {
	select {
	case <-c.subscribed:
		return errReconnected
	default:
	}
	id, err := conn.ClientID(ctx).Result()
	if err == nil {
		args := []any{"client", "tracking", "on", "redirect", id, "bcast"}
		for _, prefix := range c.Keys.TrackedPrefixes() {
			args = append(args, "prefix", prefix)
		}
		err = conn.Do(ctx, args...).Err()
	}
	if c.untracked = err; primary.IsReply(err) {
		return nil
	}
	return err
}

var errReconnected = errors.New("the subscription reconnected, and may have missed changes")

func (c *connection) subscribe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*c.Router.Timeout()) // it takes several round trips
	defer cancel()
	join := func(channel string) error {
		err := c.sub.Subscribe(ctx, channel)
		for confirmed := false; err == nil && !confirmed; {
			var message any
			message, err = c.sub.Receive(ctx) // changes may be passed over: no lease has begun
			subscription, ok := message.(*redis.Subscription)
			confirmed = ok && subscription.Channel == channel
		}
		return err
	}
	for _, channel := range []string{c.Keys.ChangesChannel(), c.ownChannel} {
		if err := join(channel); err != nil {
			return err
		}
	}
	if c.untracked == nil {
		if c.untracked = join(invalidations); c.untracked != nil && !primary.IsReply(c.untracked) {
			return c.untracked
		}
	}
	if c.Router.IsRedisCluster() || len(c.proofs.connections) > 1 {
		return nil
	}
	err := join(c.Keys.RollChannel())
	if err == nil {
		err = join(c.Keys.MembersChannel())
	}
	if err == nil {
		c.roster = newRoster(c.link)
	} else if !primary.IsReply(err) { // after a refusal, the others take this instance for an older one
		return err
	}
	return nil
}

// receive notes each change before it reads on, so a heartbeat vouches for all before it.
func (c *connection) receive(ctx context.Context) error {
	if err := c.subscribe(ctx); err != nil {
		return fmt.Errorf("subscribing: %w", err)
	}
	close(c.subscribed)
	for rollChannel := c.Keys.RollChannel(); ; {
		message, err := c.sub.Receive(ctx) // which also fails on the report of a FLUSHALL
		if err != nil {
			return fmt.Errorf("subscription: %w", err)
		}
		m, ok := message.(*redis.Message)
		switch {
		case !ok:
			return errReconnected
		case m.Channel == c.ownChannel && c.noteHeartbeat(m.Payload):
		case m.Channel == c.ownChannel || m.Channel == rollChannel:
			if c.roster != nil {
				c.roster.hear(format.DecodeRollCall(m.Payload))
			}
		case m.Channel == invalidations:
			c.noteKeys(append(m.PayloadSlice, m.Payload))
		default:
			c.Changes.NoteMessage(m.Payload)
		}
	}
}

func (c *connection) noteKeys(keys []string) {
	for _, key := range keys {
		if topic, ok := c.Keys.TopicOf(key); ok {
			c.Changes.NoteWrite(topic)
		}
	}
}
