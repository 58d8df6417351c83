package subscriber

import (
	"cmp"
	"sync"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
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

	// mu guards these fields, and the heard and confirmed fields of each connection.
	mu      sync.Mutex
	begun   bool
	stopped bool
}

// noteHeard records that the heartbeat which c sent at sentAt has arrived on its subscription.
func (lr *leaseRenewer) noteHeard(c *connection, sentAt cache.Moment) {
	lr.mu.Lock()
	defer lr.mu.Unlock()

	c.heard = sentAt
	lr.renewLocked(sentAt)
}

// noteConfirmed records that the heartbeat which c sent at sentAt found its server to be the primary.
func (lr *leaseRenewer) noteConfirmed(c *connection, sentAt cache.Moment) {
	lr.mu.Lock()
	defer lr.mu.Unlock()

	c.confirmed = sentAt
	lr.renewLocked(sentAt)
}

// renewLocked renews the lease after a proof from sentAt, if every connection has both its proofs.
func (lr *leaseRenewer) renewLocked(sentAt cache.Moment) {
	if lr.stopped {
		return
	}

	oldest := sentAt
	for _, c := range lr.connections {
		if c.heard == (cache.Moment{}) || c.confirmed == (cache.Moment{}) {
			return
		}
		oldest.Monotonic = min(oldest.Monotonic, c.heard.Monotonic, c.confirmed.Monotonic)
		oldest.Wall = min(oldest.Wall, c.heard.Wall, c.confirmed.Wall)
	}

	if !lr.begun {
		lr.beginLocked()
	}
	lr.subscriber.Changes.Renew(oldest)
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
