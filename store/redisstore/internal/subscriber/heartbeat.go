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
	// heartbeatEvery is how often a connection sends a heartbeat.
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

	maxUnheardTicks := max(minUnheardTicks, int64(c.Router.Timeout()/heartbeatEvery))
	var hereDue cache.Moment
	ticked := true

	for {
		if ticked {
			unheard := c.unheardTicks.Add(1)
			if unheard > maxUnheardTicks {
				return errors.New("messages do not arrive on the subscription within Options.Timeout")
			}
		}

		r := c.planRound(ticked, hereDue)
		if r.here {
			hereDue = r.sentAt.Add(format.HereEvery)
		}
		if err := c.send(ctx, r); err != nil {
			return fmt.Errorf("heartbeat: %w", err)
		}

		var err error
		ticked, err = c.awaitNextRound(ctx, ticker)
		if err != nil {
			return err
		}
	}
}

// planRound decides what the next round trip carries. ticked says whether a heartbeat is due, and
// hereDue is the time from which a heartbeat must be preceded by another "here".
func (c *connection) planRound(ticked bool, hereDue cache.Moment) round {
	r := round{sentAt: cache.Now(), heartbeat: ticked}
	if c.roster == nil {
		return r
	}

	r.question, r.answers = c.roster.takeOutgoing()
	if r.question != 0 {
		// The heartbeat's checks show that the question has reached the right server.
		r.heartbeat = true
	}

	r.here = r.heartbeat && !r.sentAt.Before(hereDue)
	return r
}

// awaitNextRound waits until a heartbeat is due or the roster has something to send. It reports
// whether a heartbeat is due.
func (c *connection) awaitNextRound(ctx context.Context, ticker *time.Ticker) (ticked bool, err error) {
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
	}

	// Look at the ticker again, so that a stream of answers cannot hold up a heartbeat.
	select {
	case <-ticker.C:
		return true, nil
	default:
		return false, nil
	}
}
