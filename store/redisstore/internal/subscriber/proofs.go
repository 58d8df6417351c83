package subscriber

import (
	"cmp"
	"sync"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
)

// proofs turns what each connection has proved into the one lease. Whichever goroutine
// brings the last piece renews it: a hand-over would cost a busy process the lease.
type proofs struct {
	subscriber  *Subscriber
	connections []*connection

	mu             sync.Mutex
	begun, stopped bool
}

// update sets one of a connection's two moments.
func (p *proofs) update(which *cache.Moment, asked cache.Moment) {
	p.mu.Lock()
	defer p.mu.Unlock()
	*which = asked
	var untracked error
	for _, c := range p.connections {
		if c.heard == (cache.Moment{}) || c.confirmed == (cache.Moment{}) || p.stopped {
			return
		}
		asked.Monotonic = min(asked.Monotonic, c.heard.Monotonic, c.confirmed.Monotonic)
		asked.Wall = min(asked.Wall, c.heard.Wall, c.confirmed.Wall)
		untracked = cmp.Or(untracked, c.untracked)
	}
	if !p.begun {
		p.begun = true
		p.subscriber.untracked.Store(&untracked)
		p.subscriber.currentRoster.Store(p.connections[0].roster)
		p.subscriber.Changes.Begin(untracked == nil)
	}
	p.subscriber.Changes.Renew(asked)
}

// stop ends the lease for good.
func (p *proofs) stop(why error) (hadLease bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped { // or the lease may be the next subscription's
		p.stopped = true
		p.subscriber.currentRoster.Store(nil)
		p.subscriber.Changes.End(why)
	}
	return p.begun
}
