package subscriber

import (
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// invalidationChannel is the channel on which Redis reports writes to the keys that it tracks.
const invalidationChannel = "__redis__:invalidate"

var errReconnected = errors.New("the subscription reconnected, and may have missed changes")

// enableTracking asks Redis to report every write to the store's keys, so that a change that another
// program makes is noticed too. If Redis refuses, the connection goes on without those reports.
//
// go-redis calls it each time that the listener connects.
func (c *connection) enableTracking(ctx context.Context, conn *redis.Conn) error {
	select {
	case <-c.subscribed:
		return errReconnected
	default:
	}

	err := requestTracking(ctx, conn, c.Keys.TrackedPrefixes())
	c.trackingErr = err
	if primary.IsReply(err) {
		return nil
	}
	return err
}

// requestTracking asks Redis to tell conn of every write to a key that has one of the prefixes.
func requestTracking(ctx context.Context, conn *redis.Conn, prefixes []string) error {
	id, err := conn.ClientID(ctx).Result()
	if err != nil {
		return err
	}

	args := []any{"client", "tracking", "on", "redirect", id, "bcast"}
	for _, prefix := range prefixes {
		args = append(args, "prefix", prefix)
	}
	return conn.Do(ctx, args...).Err()
}

// subscribe joins the channels. The changes channel and the connection's own channel are required,
// but the connection can work without the others if Redis refuses them.
func (c *connection) subscribe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, c.patientTimeout())
	defer cancel()

	if err := c.join(ctx, c.Keys.ChangesChannel()); err != nil {
		return err
	}
	if err := c.join(ctx, c.ownChannel); err != nil {
		return err
	}

	if c.trackingErr == nil {
		err := c.join(ctx, invalidationChannel)
		c.trackingErr = err
		if err != nil && !primary.IsReply(err) {
			return err
		}
	}

	// The roll call relies on all messages passing through one server, in one order.
	if c.Router.IsRedisCluster() || len(c.renewer.connections) > 1 {
		return nil
	}

	err := c.joinRollCall(ctx)
	if primary.IsReply(err) {
		// The other instances will count this one as an unknown subscriber, and wait for its lease.
		return nil
	}
	return err
}

// joinRollCall joins the channels of the roll call, and gives the connection a roster.
func (c *connection) joinRollCall(ctx context.Context) error {
	if err := c.join(ctx, c.Keys.RollChannel()); err != nil {
		return err
	}
	if err := c.join(ctx, c.Keys.MembersChannel()); err != nil {
		return err
	}

	c.roster = newRoster(c.id)
	return nil
}

// join subscribes to a channel, and waits until Redis has confirmed that. It discards the messages
// that arrive in the meantime, which is safe because the lease has not begun.
func (c *connection) join(ctx context.Context, channel string) error {
	if err := c.pubsub.Subscribe(ctx, channel); err != nil {
		return err
	}

	for {
		received, err := c.pubsub.Receive(ctx)
		if err != nil {
			return err
		}

		subscription, ok := received.(*redis.Subscription)
		if ok && subscription.Channel == channel {
			return nil
		}
	}
}

// receive subscribes, and then handles messages until the subscription fails.
//
// It finishes with each message before it reads the next one. The arrival of a heartbeat therefore
// proves that the Log has every change that was published before the heartbeat.
func (c *connection) receive(ctx context.Context) error {
	if err := c.subscribe(ctx); err != nil {
		return fmt.Errorf("subscribing: %w", err)
	}
	close(c.subscribed)

	rollChannel := c.Keys.RollChannel()
	for {
		// Receive also fails when Redis reports a FLUSHALL, which rightly empties the cache.
		received, err := c.pubsub.Receive(ctx)
		if err != nil {
			return fmt.Errorf("subscription: %w", err)
		}

		// Anything but a message means that go-redis has reconnected and subscribed again.
		message, ok := received.(*redis.Message)
		if !ok {
			return errReconnected
		}

		switch message.Channel {
		case c.ownChannel:
			c.handleOwnMessage(message.Payload)
		case rollChannel:
			c.handleRollCall(message.Payload)
		case invalidationChannel:
			c.handleWrittenKeys(append(message.PayloadSlice, message.Payload))
		default:
			c.Changes.NoteMessage(message.Payload)
		}
	}
}

// handleOwnMessage handles a message on the connection's own channel. That is either one of its
// heartbeats, or another instance's answer to one of its questions.
func (c *connection) handleOwnMessage(payload string) {
	sentAt, isHeartbeat := decodeHeartbeat(payload)
	if !isHeartbeat {
		c.handleRollCall(payload)
		return
	}

	c.unheardTicks.Store(0)
	c.renewer.noteHeard(c, sentAt)
}

func (c *connection) handleRollCall(payload string) {
	if c.roster != nil {
		c.roster.hear(format.DecodeRollCall(payload))
	}
}

// handleWrittenKeys tells the Log of the writes that Redis has reported.
func (c *connection) handleWrittenKeys(keys []string) {
	for _, key := range keys {
		topic, ok := c.Keys.TopicOf(key)
		if ok {
			c.Changes.NoteWrite(topic)
		}
	}
}
