package cache

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// LeasesEndWithin is how long it takes for every lease to run out, even on a clock that runs
// slightly slow.
const LeasesEndWithin = format.Lease + 2*time.Millisecond

// lease is until when a Log's knowledge is complete.
type lease struct {
	until    Moment
	took     time.Duration // from the heartbeat's start to the proof
	err      error         // why it is not being renewed
	replaced chan struct{}
}

func (l *Log) setLease(next lease) {
	next.replaced = make(chan struct{})
	if last := l.lease.Swap(&next); last != nil {
		close(last.replaced)
	}
}

// Renew is the reader's half of the promise. It is called when every change that was announced
// before asked has been noted.
func (l *Log) Renew(asked Moment) {
	if until := asked.Add(format.Lease); until != l.lease.Load().until {
		l.setLease(lease{until: until, took: Now().Monotonic - asked.Monotonic})
	}
}

// End is called when changes may go unheard.
func (l *Log) End(why error) {
	l.listening.Store(false)
	l.setLease(lease{err: why})
}

const (
	minPatience = format.Lease / 2
	// A goroutine that waits this long for a CPU is in an overloaded process.
	slowQueue    = 5 * time.Millisecond
	maxSlowWaits = 16
)

// awaitLease waits for a lease that covers began. It gives up when the heartbeat is overdue, or
// after limit, unless that is the fault of this process's load, which a read would suffer too.
func (l *Log) awaitLease(ctx context.Context, began Moment, limit time.Duration) {
	current := l.lease.Load()
	patience := min(limit, 2*current.took+minPatience)
	due := time.Now().Add(patience)
	for slowWaits := 0; !began.Before(current.until) && current.err == nil; current = l.lease.Load() {
		select {
		case <-current.replaced:
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
			runtime.Gosched()
			if slowWaits++; time.Since(due) < slowQueue || slowWaits > maxSlowWaits {
				return
			}
			due = time.Now().Add(min(patience, minPatience))
		}
	}
}

func (l *Log) leased(now Moment) bool { return now.Before(l.lease.Load().until) }

// Status reports whether there is a lease right now and, if it is known, why not.
func (l *Log) Status() (leased bool, why error) {
	current, now := l.lease.Load(), Now()
	if now.Before(current.until) || current.until == (Moment{}) {
		return now.Before(current.until), current.err
	}
	age := now.Monotonic - current.until.Monotonic + format.Lease
	return false, fmt.Errorf("the lease has lapsed: the latest proof is %v old, and counts for %v; "+
		"the round trip to Redis is too long, or this process is overloaded", age.Round(time.Millisecond), format.Lease)
}
