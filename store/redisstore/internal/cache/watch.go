package cache

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

const (
	// sweepEvery is how often the watchers are checked against the Log.
	sweepEvery = 100 * time.Millisecond

	// pollEvery is how long a watcher may go without a lease before it is woken to read its session
	// again. The delay also keeps a brief lapse from sending every watcher to Redis at once.
	pollEvery = 400 * time.Millisecond
)

// Watchers wakes the callers who are waiting for a session to change.
type Watchers struct {
	changes *Log

	mu      sync.Mutex
	waiting []*watcher
	closed  bool
}

// A watcher is one call of Watch.
type watcher struct {
	freshness
	began     Moment
	abandoned <-chan struct{} // closed when the caller's context ends
	changed   chan struct{}   // closed to wake the caller
}

// NewWatchers returns an empty set of watchers. It wakes nobody until [Watchers.Run] is called.
func NewWatchers(changes *Log) *Watchers {
	return &Watchers{changes: changes}
}

// Watch does the work of [store.Store.Watch]. While there is no lease, changes may go unheard. It
// then closes the channel after a short time in any case, which makes the caller poll.
func (ws *Watchers) Watch(ctx context.Context, owner store.Owner, token store.TokenKey) <-chan struct{} {
	w := &watcher{
		began:     Now(),
		abandoned: ctx.Done(),
		changed:   make(chan struct{}),
	}
	w.init(ws.changes.Mark(w.began).About(owner, token))
	ws.changes.need(w.began)

	ws.mu.Lock()
	defer ws.mu.Unlock()

	if ws.closed {
		close(w.changed)
		return w.changed
	}
	ws.waiting = append(ws.waiting, w)
	return w.changed
}

// Run wakes the watchers whose sessions may have changed, until ctx ends.
func (ws *Watchers) Run(ctx context.Context) {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()

	for {
		select {
		case <-ticker.C:
			ws.sweep()
		case <-ctx.Done():
			return
		}
	}
}

// Close wakes every watcher. From then on, Watch returns a channel that is already closed.
func (ws *Watchers) Close() {
	ws.mu.Lock()
	ws.closed = true
	ws.mu.Unlock()

	ws.sweep()
}

// sweep wakes and removes each watcher whose session may have changed. It also removes the watchers
// whose callers have left.
func (ws *Watchers) sweep() {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	now := Now()
	pollCutoff := now.Add(-pollEvery)
	leasedRecently := ws.changes.leased(pollCutoff)

	ws.waiting = slices.DeleteFunc(ws.waiting, func(w *watcher) bool {
		if w.isAbandoned() {
			return true
		}

		beganRecently := pollCutoff.Before(w.began)
		mustPoll := !leasedRecently && !beganRecently
		if ws.closed || mustPoll || !ws.changes.unchanged(&w.freshness, now) {
			close(w.changed)
			return true
		}
		return false
	})

	if len(ws.waiting) > 0 {
		ws.changes.need(now)
	}
}

func (w *watcher) isAbandoned() bool {
	select {
	case <-w.abandoned:
		return true
	default:
		return false
	}
}
