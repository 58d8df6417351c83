package subscriber

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

const (
	// heartbeatEvery is how often a connection sends a heartbeat while the lease is needed.
	heartbeatEvery = format.Lease / 4

	// minUnheardTicks is how many heartbeats may go missing however short the timeout is. It keeps
	// an overloaded process from mistaking its own slowness for a dead subscription.
	minUnheardTicks = 4

	// heartbeatFormat is the text of a heartbeat, which has the [cache.Moment] of its sending.
	heartbeatFormat = "%d %d"
)

func encodeHeartbeat(sentAt cache.Moment) string {
	return fmt.Sprintf(heartbeatFormat, sentAt.Monotonic, sentAt.Wall)
}

// decodeHeartbeat returns false if the message is not a heartbeat.
func decodeHeartbeat(message string) (sentAt cache.Moment, ok bool) {
	_, err := fmt.Sscanf(message, heartbeatFormat, &sentAt.Monotonic, &sentAt.Wall)
	return sentAt, err == nil
}

// sendHeartbeats sends heartbeats and the messages of the roll call, until that fails or ctx ends.
//
// A heartbeat is a message on the connection's own channel, so it travels the same way as a change
// does. Unlike with a PING, no proxy can answer in Redis's place, and a primary that is paused for a
// failover holds it back.
func (c *connection) sendHeartbeats(ctx context.Context) error {
	select {
	case <-c.subscribed:
	case <-ctx.Done():
		return context.Cause(ctx)
	}

	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()

	var plan schedule
	ticked := true

	for {
		wake := c.Changes.Quiet()
		r := c.planRound(&plan, ticked, wake != nil)
		if ticked {
			if err := c.countUnheardTick(r); err != nil {
				return err
			}
		}

		if !r.isEmpty() {
			if err := c.send(ctx, r); err != nil {
				return fmt.Errorf("heartbeat: %w", err)
			}
		}

		var err error
		ticked, err = c.awaitNextRound(ctx, ticker, wake)
		if err != nil {
			return err
		}
	}
}

// countUnheardTick counts a tick if a heartbeat is on its way, or is about to be sent with r. It returns
// an error if no heartbeat has arrived for too many of those ticks.
func (c *connection) countUnheardTick(r round) error {
	if !r.heartbeat && c.unheardTicks.Load() == 0 {
		return nil
	}

	maxUnheardTicks := max(minUnheardTicks, int64(c.Router.Timeout()/heartbeatEvery))
	if c.unheardTicks.Add(1) > maxUnheardTicks {
		return errors.New("messages do not arrive on the subscription within Options.Timeout")
	}
	return nil
}

// A schedule is what a connection remembers from one round to the next.
type schedule struct {
	hereDue     cache.Moment // the time from which a heartbeat must be preceded by another "here"
	pausing     bool         // whether the instance was quiet at the latest heartbeat
	pausedUntil cache.Moment // when the next heartbeat is then due
}

// planRound decides what the next round trip carries, and brings the schedule up to date. ticked says
// whether the ticker has fired, and quiet whether the lease may lapse.
func (c *connection) planRound(plan *schedule, ticked, quiet bool) round {
	r := round{sentAt: cache.Now(), heartbeat: ticked}
	if plan.pausing {
		r.heartbeat = !quiet || (ticked && !r.sentAt.Before(plan.pausedUntil))
	}

	if c.roster != nil {
		r.question, r.answers = c.roster.takeOutgoing()

		// The heartbeat's checks show that the question has reached the right server.
		r.heartbeat = r.heartbeat || r.question != 0

		// A "here" comes with a reading of the statistics, which shows any failover during a pause.
		r.here = r.heartbeat && (plan.pausing || !r.sentAt.Before(plan.hereDue))
	}

	if r.here {
		plan.hereDue = r.sentAt.Add(format.HereEvery)
	}
	if r.heartbeat {
		if quiet {
			r.pause = c.quietPause()
		}
		plan.pausing = quiet
		plan.pausedUntil = r.sentAt.Add(r.pause)
	}
	return r
}

// quietPause returns the time between the heartbeats of a quiet instance. It grows with the number of
// primaries, so that the instance sends no more commands to a large cluster than to a small one.
func (c *connection) quietPause() time.Duration {
	return time.Duration(len(c.renewer.connections)) * format.HereEvery
}

// awaitNextRound waits until the ticker fires, the roster has something to send, or wake is closed. It
// reports whether the ticker has fired.
func (c *connection) awaitNextRound(
	ctx context.Context, ticker *time.Ticker, wake <-chan struct{},
) (ticked bool, err error) {
	var work chan struct{} // nil, and so never ready, without a roster
	if c.roster != nil {
		work = c.roster.work
	}

	select {
	case <-ticker.C:
		return true, nil
	case <-ctx.Done():
		return false, context.Cause(ctx)
	case <-work:
	case <-wake:
	}

	// Look at the ticker again, so that a stream of answers cannot hold up a heartbeat.
	select {
	case <-ticker.C:
		return true, nil
	default:
		return false, nil
	}
}
