package cache

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// quietAfter is how long after its last use the lease is allowed to lapse.
	quietAfter = 5 * time.Second

	// demandPrecision is how old the recorded use must be before another is recorded. It keeps
	// concurrent requests from all writing to the same memory.
	demandPrecision = 250 * time.Millisecond
)

// demand records when the lease was last of use. It affects only how often the lease is renewed, and
// never whether a cached session may be trusted.
type demand struct {
	neededAt atomic.Int64 // a reading of [Moment.Monotonic]

	// mu guards wake, and the writes to neededAt.
	mu   sync.Mutex
	wake chan struct{} // nil unless Quiet has returned it and it is still open
}

// need records that a read or a watcher has use for the lease at about the time now.
func (l *Log) need(now Moment) {
	d := &l.demand
	if now.Monotonic-time.Duration(d.neededAt.Load()) < demandPrecision {
		return
	}

	d.mu.Lock()
	defer d.mu.Unlock()

	d.neededAt.Store(int64(Now().Monotonic))
	if d.wake != nil {
		close(d.wake)
		d.wake = nil
	}
}

// Quiet returns nil if the lease has been needed in the last few seconds. Otherwise the lease may lapse,
// and Quiet returns a channel that is closed as soon as it is needed again.
func (l *Log) Quiet() (wake <-chan struct{}) {
	d := &l.demand
	d.mu.Lock()
	defer d.mu.Unlock()

	if Now().Monotonic-time.Duration(d.neededAt.Load()) < quietAfter {
		return nil
	}

	if d.wake == nil {
		d.wake = make(chan struct{})
	}
	return d.wake
}
