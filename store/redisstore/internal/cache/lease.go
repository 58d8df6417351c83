package cache

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// LeasesEndWithin is how long it takes for every current lease to expire, even on an instance whose
// clock runs slightly slow.
const LeasesEndWithin = format.Lease + 2*time.Millisecond

const (
	// minLeaseWait is how long a request waits for a heartbeat, on top of twice the time that the
	// previous heartbeat took.
	minLeaseWait = format.Lease / 2

	// overloadDelay is how long a goroutine must wait for a CPU before the process counts as
	// overloaded.
	overloadDelay = 5 * time.Millisecond

	// maxExtensions is how often a request extends its wait because the process is overloaded.
	maxExtensions = 16
)

// A lease says until when a Log knows of every change whose writer has returned. A lease never
// changes; the Log replaces it with a new one.
type lease struct {
	until    Moment        // zero if there is no subscription
	took     time.Duration // the time from sending the heartbeat to renewing the lease
	pause    time.Duration // for how long after until the lease is meant to lapse
	err      error         // why the lease is not being renewed
	replaced chan struct{} // closed when the Log has a newer lease
}

// setLease replaces the lease, and wakes the requests that are waiting for that.
func (l *Log) setLease(next lease) {
	next.replaced = make(chan struct{})

	previous := l.lease.Swap(&next)
	if previous != nil {
		close(previous.replaced)
	}
}

// A Proof is what a heartbeat has shown.
type Proof struct {
	// SentAt is when the heartbeat was sent.
	SentAt Moment

	// Took is how long it took to come back.
	Took time.Duration

	// Pause is how long a quiet instance means to wait before its next heartbeat. It is otherwise zero.
	Pause time.Duration
}

// Renew makes the lease last until [format.Lease] after a heartbeat was sent. The caller must first
// have given the Log every change that was announced before then.
//
// This is the reader's half of the guarantee that no cache gives an old answer. The other half is
// that a writer waits until every cache has confirmed its change or lost its lease.
func (l *Log) Renew(p Proof) {
	until := p.SentAt.Add(format.Lease)
	current := l.lease.Load()
	if until == current.until && p.Pause == current.pause {
		return
	}

	l.setLease(lease{until: until, took: p.Took, pause: p.Pause})
}

// End ends the lease at once. The caller must call it when the Log may no longer hear of every
// change. [Log.Status] then reports why.
func (l *Log) End(why error) {
	l.listening.Store(false)
	l.setLease(lease{err: why})
}

// leased reports whether the lease covers now.
func (l *Log) leased(now Moment) bool {
	return now.Before(l.lease.Load().until)
}

// awaitLease waits for a lease that covers began. It gives up when the subscription or ctx ends,
// when the next heartbeat is overdue, or after limit.
//
// In an overloaded process it waits longer. The heartbeat is then probably only waiting for a CPU,
// and a read from Redis would be delayed in the same way.
func (l *Log) awaitLease(ctx context.Context, began Moment, limit time.Duration) {
	current := l.lease.Load()
	wait := min(limit, 2*current.took+minLeaseWait)
	due := time.Now().Add(wait)
	extensions := 0

	for !began.Before(current.until) && current.err == nil {
		select {
		case <-current.replaced:
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
			// Go to the back of the run queue. The time that this takes shows the load.
			runtime.Gosched()
			overloaded := time.Since(due) >= overloadDelay
			if !overloaded || extensions >= maxExtensions {
				return
			}

			extensions++
			due = time.Now().Add(min(wait, minLeaseWait))
		}

		current = l.lease.Load()
	}
}

// Status reports whether there is a lease right now, or whether a quiet instance has only let it lapse
// until its next heartbeat. If neither is so, it also returns the reason, which is nil until the first
// attempt to get a lease has ended.
func (l *Log) Status() (leased bool, why error) {
	current := l.lease.Load()
	now := Now()

	if now.Before(current.until.Add(current.pause)) {
		return true, nil
	}
	if current.until == (Moment{}) {
		return false, current.err
	}

	// The subscription is up, but its heartbeats come back too late.
	age := now.Monotonic - current.until.Monotonic + format.Lease
	return false, fmt.Errorf("the lease has lapsed: the latest proof is %v old, and counts for %v; "+
		"the round trip to Redis is too long, or this process is overloaded",
		age.Round(time.Millisecond), format.Lease)
}
