package subscriber

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// A round is what a connection sends to Redis in one pipeline. A round that has a "here" or a
// question always has a heartbeat too.
type round struct {
	sentAt    cache.Moment      // a time just before the round is sent
	heartbeat bool              // whether to send a heartbeat
	pause     time.Duration     // how long a quiet instance will wait after this heartbeat, or zero
	here      bool              // whether to say "here"
	question  uint64            // the question to ask, or zero
	answers   map[string]uint64 // the questions to answer, by the id of the instance that asked
}

// isEmpty reports whether the round has nothing to send.
func (r round) isEmpty() bool {
	return !r.heartbeat && len(r.answers) == 0
}

// readsStats reports whether the round also reads the server's statistics.
func (r round) readsStats() bool {
	return r.here || r.question != 0
}

// send sends a round, and returns an error if the subscription can no longer be trusted.
func (c *connection) send(ctx context.Context, r round) error {
	node := c.primary.Node
	if primary.FollowsSentinel(node) {
		// The application's client moves to a new primary after a failover, where the private
		// client would not. The round then finds that the subscription has stayed behind.
		sendOnNode := func(ctx context.Context, n primary.Node) (struct{}, error) {
			return struct{}{}, c.sendOn(ctx, n.Pipeline(), r)
		}
		_, err := primary.CallNode(ctx, c.Router, node, sendOnNode)
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, c.patientTimeout())
	defer cancel()

	return c.sendOn(ctx, c.sender.Pipeline(), r)
}

// sendOn sends a round on the pipeline, and passes what its replies prove to the lease renewer and
// the roster.
func (c *connection) sendOn(ctx context.Context, pipe redis.Pipeliner, r round) error {
	// The "here" must go ahead of the heartbeat, so that writers hear of a lease before it begins.
	c.queueRollCall(ctx, pipe, r)
	if !r.heartbeat {
		_, err := pipe.Exec(ctx)
		return err
	}

	replies := c.queueHeartbeat(ctx, pipe, r)
	if err := execAllowingRefusal(ctx, pipe, replies.info); err != nil {
		return err
	}

	// Replicas pass messages on too, so the arrival of a heartbeat does not show that the
	// subscription is on the primary. The server that got this round must have the subscription,
	// and must be the primary.
	subscribers := replies.subscribers.Val()
	if subscribers[c.ownChannel] != 1 {
		return errors.New("the subscription is not on the primary")
	}
	if err := replies.checkRole(); err != nil {
		return err
	}

	if r.readsStats() {
		unknownSubscribers := subscribers[c.Keys.ChangesChannel()] - subscribers[c.Keys.MembersChannel()]
		stats := newServerStats(replies.info.Val(), replies.info.Err(), unknownSubscribers)
		c.noteReplicationID(stats.replicationID)
		c.roster.noteStats(stats)
	}

	c.renewer.noteConfirmed(c, r)
	return nil
}

// noteReplicationID stops the cache from trusting what it has if the id has changed. The server may then
// have been a replica between two heartbeats, and have got the changes of that time late or not at all.
func (c *connection) noteReplicationID(id string) {
	if id == "" {
		return
	}

	if c.replicationID != "" && id != c.replicationID {
		c.Changes.Clear()
	}
	c.replicationID = id
}

// queueRollCall adds the round's messages for other instances to the pipeline.
func (c *connection) queueRollCall(ctx context.Context, pipe redis.Pipeliner, r round) {
	say := func(channel string, verb format.Verb, question uint64) {
		call := format.RollCall{Verb: verb, From: c.id, Question: question}
		pipe.Publish(ctx, channel, call.Encode())
	}

	for asker, question := range r.answers {
		say(c.Keys.LinkChannel(asker), format.Seen, question)
	}
	if r.here {
		say(c.Keys.RollChannel(), format.Here, 0)
	}
	if r.question != 0 {
		say(c.Keys.RollChannel(), format.Ask, r.question)
	}
}

// heartbeatReplies gives access to the replies to a heartbeat's commands, once they have been sent.
type heartbeatReplies struct {
	info        *redis.StringCmd       // nil unless the round reads the statistics
	checkRole   func() error           // returns nil if the server is still the primary
	subscribers *redis.MapStringIntCmd // the number of subscribers, by channel
}

// queueHeartbeat adds a heartbeat to the pipeline, together with the commands that examine the
// server.
func (c *connection) queueHeartbeat(ctx context.Context, pipe redis.Pipeliner, r round) heartbeatReplies {
	var replies heartbeatReplies
	channels := []string{c.ownChannel}

	// INFO comes before the count of subscribers. Whoever subscribes after the count then shows in
	// the next INFO.
	if r.readsStats() {
		replies.info = pipe.Info(ctx, "replication", "commandstats")
		channels = append(channels, c.Keys.ChangesChannel(), c.Keys.MembersChannel())
	}

	pipe.Publish(ctx, c.ownChannel, encodeHeartbeat(r.sentAt))
	replies.checkRole = c.queueRoleCheck(ctx, pipe)
	replies.subscribers = pipe.PubSubNumSub(ctx, channels...)
	return replies
}

// execAllowingRefusal sends a pipeline, and returns an error if any of its commands fails. The one
// exception is that Redis may refuse the optional command, which may be nil.
func execAllowingRefusal(ctx context.Context, pipe redis.Pipeliner, optional *redis.StringCmd) error {
	cmds, err := pipe.Exec(ctx)
	if !primary.IsReply(err) {
		return err
	}

	for _, cmd := range cmds {
		if cmd != optional && cmd.Err() != nil {
			return err
		}
	}
	return nil
}

// queueRoleCheck adds a command to the pipeline that shows whether the server is still the primary.
// Call the returned function after the pipeline has been sent. It returns nil if that is so.
func (c *connection) queueRoleCheck(ctx context.Context, pipe redis.Pipeliner) (checkRole func() error) {
	if c.Router.IsRedisCluster() {
		nodes := pipe.ClusterNodes(ctx)
		return func() error { return c.checkShard(nodes.Val()) }
	}

	checkTakesWrites := primary.RequirePrimary(ctx, pipe, c.Keys.Probe())
	return func() error {
		if err := c.checkRouting(ctx); err != nil {
			return err
		}
		return checkTakesWrites()
	}
}

// checkShard returns an error unless a reply to CLUSTER NODES shows that the node is a primary with
// the same slots as when the connection began.
func (c *connection) checkShard(nodes string) error {
	shard, err := primary.ParseShard(nodes)
	if err != nil {
		return err
	}
	if shard != c.primary.Shard {
		return errTopologyChanged
	}
	return nil
}

// checkRouting returns an error if the client now sends its writes to a server that has no
// subscription. Sentinel may name a new primary while the old one still claims the role.
func (c *connection) checkRouting(ctx context.Context) error {
	n, err := c.Router.For(ctx, c.Keys.Probe())
	if err != nil {
		return err
	}

	isFollowed := slices.ContainsFunc(c.renewer.connections, func(other *connection) bool {
		return other.primary.Node.Options() == n.Options()
	})
	if !isFollowed {
		return errTopologyChanged
	}
	return nil
}
