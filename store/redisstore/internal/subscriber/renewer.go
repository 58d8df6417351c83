package subscriber

import (
	"cmp"
	"sync"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// A leaseRenewer renews the lease from the heartbeats of all connections. It serves one attempt to
// subscribe, and is not used again after any connection has failed.
//
// A heartbeat proves two things, at different times. Its arrival on the subscription proves that all
// earlier changes have been heard, and the reply to its pipeline proves that the server was still the
// primary. The lease runs from the oldest of these proofs among all connections.
//
// Whichever goroutine brings a proof also renews the lease. If it handed that work to another
// goroutine, a busy process would lose its lease while the other waited for a CPU.
type leaseRenewer struct {
	subscriber  *Subscriber
	connections []*connection // does not change once the connections run

	// mu guards these fields, and the fields of each connection that record its heartbeats.
	mu      sync.Mutex
	begun   bool
	stopped bool
}

// noteHeard records that the heartbeat which c sent at sentAt has arrived on its subscription.
func (lr *leaseRenewer) noteHeard(c *connection, sentAt cache.Moment) {
	lr.mu.Lock()
	defer lr.mu.Unlock()

	c.heard = sentAt
	lr.renewLocked(c)
}

// noteConfirmed records that the heartbeat of a round found the server of c to be the primary.
func (lr *leaseRenewer) noteConfirmed(c *connection, r round) {
	lr.mu.Lock()
	defer lr.mu.Unlock()

	c.confirmed = r.sentAt
	c.pause = r.pause
	lr.renewLocked(c)
}

// updateProofLocked makes a new proof if a later heartbeat has now been both heard and confirmed.
func (c *connection) updateProofLocked() {
	sentAt := earlier(c.heard, c.confirmed)
	isComplete := c.heard != (cache.Moment{}) && c.confirmed != (cache.Moment{})
	if !isComplete || sentAt == c.proof.SentAt {
		return
	}

	next := cache.Proof{SentAt: sentAt, Took: cache.Now().Monotonic - sentAt.Monotonic, Pause: c.pause}

	// A pause is no excuse for a missing lease if heartbeats keep coming back too late to give one.
	if min(next.Took, c.proof.Took) >= format.Lease {
		next.Pause = 0
	}
	c.proof = next
}

// earlier returns the earlier reading of each clock.
func earlier(a, b cache.Moment) cache.Moment {
	return cache.Moment{Monotonic: min(a.Monotonic, b.Monotonic), Wall: min(a.Wall, b.Wall)}
}

// renewLocked renews the lease after news of a heartbeat of latest, if every connection has a proof.
func (lr *leaseRenewer) renewLocked(latest *connection) {
	if lr.stopped {
		return
	}
	latest.updateProofLocked()

	all := latest.proof
	nextDue := all.SentAt.Monotonic + all.Pause
	for _, c := range lr.connections {
		if c.proof == (cache.Proof{}) {
			return
		}
		all.SentAt = earlier(all.SentAt, c.proof.SentAt)
		all.Took = max(all.Took, c.proof.Took)
		nextDue = min(nextDue, c.proof.SentAt.Monotonic+c.proof.Pause)
	}
	all.Pause = nextDue - all.SentAt.Monotonic

	if !lr.begun {
		lr.beginLocked()
	}
	lr.subscriber.Changes.Renew(all)
}

// beginLocked prepares the Subscriber and its Log for the first lease.
func (lr *leaseRenewer) beginLocked() {
	lr.begun = true

	var trackingErr error
	for _, c := range lr.connections {
		trackingErr = cmp.Or(trackingErr, c.trackingErr)
	}
	lr.subscriber.trackingErr.Store(&trackingErr)

	// A connection has a roster only if it is the sole connection.
	lr.subscriber.currentRoster.Store(lr.connections[0].roster)
	lr.subscriber.Changes.Begin(trackingErr == nil)
}

// stop ends the lease, and keeps lr from renewing it again. It reports whether lr ever had a lease.
func (lr *leaseRenewer) stop(why error) (hadLease bool) {
	lr.mu.Lock()
	defer lr.mu.Unlock()

	// By the time of a second call, the lease may belong to the next subscription.
	if lr.stopped {
		return lr.begun
	}

	lr.stopped = true
	lr.subscriber.currentRoster.Store(nil)
	lr.subscriber.Changes.End(why)
	return lr.begun
}
