package subscriber

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// A heartbeat says when it was sent.
const heartbeatFormat = "%d %d"

// minUnheard keeps an overloaded process from taking its own slowness for a dead subscription.
const minUnheard = 4

// sendHeartbeats publishes on the connection's own channel, and sends the roll call. Heartbeats travel the way that
// changes do, so no proxy can answer in Redis's place, and a primary that is paused for a
// failover holds them back.
func (c *connection) sendHeartbeats(ctx context.Context) error {
	select {
	case <-c.subscribed:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	ticker := time.NewTicker(renewEvery)
	defer ticker.Stop()
	var work chan struct{}
	if c.roster != nil {
		work = c.roster.work
	}
	var hereUntil cache.Moment
	for ticked := true; ; {
		if ticked && c.unheard.Add(1) > max(minUnheard, int64(c.Router.Timeout()/renewEvery)) {
			return errors.New("messages do not arrive on the subscription within Options.Timeout")
		}
		r := round{heartbeat: ticked, asked: cache.Now()}
		if c.roster != nil {
			r.question, r.answers = c.roster.toSend()
			r.heartbeat = ticked || r.question != 0
			if r.here = r.heartbeat && !r.asked.Before(hereUntil); r.here {
				hereUntil = r.asked.Add(format.HereEvery)
			}
		}
		if err := c.send(ctx, r); err != nil {
			return fmt.Errorf("heartbeat: %w", err)
		}
		select {
		case <-ticker.C:
			ticked = true
		case <-work:
			select { // answers must not hold up a heartbeat that is due
			case <-ticker.C:
				ticked = true
			default:
				ticked = false
			}
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (c *connection) noteHeartbeat(payload string) (isOne bool) {
	var asked cache.Moment
	if _, err := fmt.Sscanf(payload, heartbeatFormat, &asked.Monotonic, &asked.Wall); err != nil {
		return false
	}
	c.unheard.Store(0)
	c.proofs.update(&c.heard, asked)
	return true
}

// round is what one round trip carries. A "here" or a question goes with a heartbeat and a census.
type round struct {
	asked           cache.Moment
	heartbeat, here bool
	question        uint64
	answers         map[string]uint64
}

func (c *connection) send(ctx context.Context, r round) error {
	if primary.FollowsSentinel(c.primary.Node) {
		_, err := primary.CallNode(ctx, c.Router, c.primary.Node, func(ctx context.Context, n primary.Node) (struct{}, error) {
			return struct{}{}, c.sendOn(ctx, n.Pipeline(), r)
		})
		return err
	}
	// Giving up empties the cache, and in an overloaded process the answer waits for a CPU.
	ctx, cancel := context.WithTimeout(ctx, 3*c.Router.Timeout())
	defer cancel()
	return c.sendOn(ctx, c.sender.Pipeline(), r)
}

// sendOn also checks that the server is still the primary, since replicas pass messages on
// too. Counting the own channel's subscribers shows that it is the same server.
func (c *connection) sendOn(ctx context.Context, pipe redis.Pipeliner, r round) error {
	info := c.callRoll(ctx, pipe, r)
	if !r.heartbeat {
		_, err := pipe.Exec(ctx)
		return err
	}
	pipe.Publish(ctx, c.ownChannel, fmt.Sprintf(heartbeatFormat, r.asked.Monotonic, r.asked.Wall))
	isPrimary, channels := c.requirePrimary(ctx, pipe), []string{c.ownChannel}
	if info != nil {
		channels = append(channels, c.Keys.ChangesChannel(), c.Keys.MembersChannel())
	}
	count := pipe.PubSubNumSub(ctx, channels...)
	cmds, err := pipe.Exec(ctx)
	if err != nil && (!primary.IsReply(err) || slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return cmd.Err() != nil && cmd != info })) {
		return err
	}
	subscribers := count.Val()
	if subscribers[c.ownChannel] != 1 {
		return errors.New("the subscription is not on the primary")
	} else if err := isPrimary(); err != nil {
		return err
	}
	if c.proofs.update(&c.confirmed, r.asked); info != nil {
		c.roster.noteCensus(newCensus(info.Val(), info.Err(), subscribers[channels[1]]-subscribers[channels[2]]))
	}
	return nil
}

// callRoll queues the round's messages to other instances, and the INFO of a census if one is due.
func (c *connection) callRoll(ctx context.Context, pipe redis.Pipeliner, r round) (info *redis.StringCmd) {
	say := func(channel string, verb format.Verb, question uint64) {
		pipe.Publish(ctx, channel, format.RollCall{Verb: verb, From: c.link, Question: question}.Encode())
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
	if r.here || r.question != 0 {
		return pipe.Info(ctx, "replication", "commandstats")
	}
	return nil
}

func (c *connection) requirePrimary(ctx context.Context, pipe redis.Pipeliner) (confirmed func() error) {
	if c.Router.IsRedisCluster() {
		nodes := pipe.ClusterNodes(ctx)
		return func() error {
			shard, err := primary.ParseShard(nodes.Val())
			if err == nil && shard != c.primary.Shard {
				return errTopologyChanged
			}
			return err
		}
	}
	takesWrites := primary.RequirePrimary(ctx, pipe, c.Keys.Probe())
	return func() error {
		// Sentinel may name a new primary while the old one still claims the role.
		n, err := c.Router.For(ctx, c.Keys.Probe())
		if err == nil && !slices.ContainsFunc(c.proofs.connections, func(o *connection) bool { return o.primary.Node.Options() == n.Options() }) {
			return errTopologyChanged
		}
		return cmp.Or(err, takesWrites())
	}
}
