package subscriber

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// presentFor is how long after its "here" an instance may hold a lease, even on a slow clock.
const presentFor = format.HereEvery + 2*format.Lease

var (
	errNewRoster    = errors.New("this instance has not listened for long enough to know the others")
	errNoEcho       = errors.New("Redis did not answer in time")
	errServerChange = errors.New("Redis has just had a new subscriber, a failover or a reset of its statistics")
)

// roster is what one subscription has heard of the other instances. It decides whether a writer
// may return before the leases have run out; docs/performance.md has the argument. It does no I/O.
type roster struct {
	self string
	// work is signalled when there is a question or an answer to send.
	work chan struct{}

	mu         sync.Mutex
	changed    chan struct{} // closed, and replaced, when a writer may have less to doubt
	completeAt time.Time     // when everyone who may hold a lease has been heard
	present    map[string]presence
	owed       map[string]uint64 // the last question of each asker that is not yet answered

	// The last of this instance's questions that a writer wants, that was sent, that came back,
	// and that a census followed.
	wanted, sent, echoed, counted uint64

	census    census
	calmSince time.Time // since when each census has been like the one before
}

type presence struct {
	until time.Time
	seen  uint64 // the last question that it has answered
}

func newRoster(self string) *roster {
	return &roster{
		self: self, work: make(chan struct{}, 1), changed: make(chan struct{}), completeAt: time.Now().Add(presentFor),
		present: map[string]presence{}, owed: map[string]uint64{},
	}
}

func (r *roster) signalWork() {
	select {
	case r.work <- struct{}{}:
	default:
	}
}

func (r *roster) unlockAndWake() {
	close(r.changed)
	r.changed = make(chan struct{})
	r.mu.Unlock()
}

// hear must be called in the order of the subscription, once every earlier change has been noted.
func (r *roster) hear(call format.RollCall) {
	r.mu.Lock()
	defer r.unlockAndWake()
	switch other, isPresent := r.present[call.From]; {
	case call.From == r.self:
		r.echoed = max(r.echoed, call.Question)
	case call.Verb == format.Here:
		r.present[call.From] = presence{time.Now().Add(presentFor), other.seen}
	case call.Verb == format.Gone:
		delete(r.present, call.From)
	case call.Verb == format.Ask:
		r.owed[call.From] = max(r.owed[call.From], call.Question)
		r.signalWork()
	case call.Verb != format.Seen: // it may have been a "here"
		r.completeAt = time.Now().Add(presentFor)
	case isPresent:
		r.present[call.From] = presence{other.until, max(other.seen, call.Question)}
	}
}

// toSend returns the question to ask, or zero, and the answers to give. One question serves all
// the writers who are waiting.
func (r *roster) toSend() (question uint64, answers map[string]uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.wanted > r.sent {
		question, r.sent = r.wanted, r.wanted
	}
	if len(r.owed) > 0 {
		answers, r.owed = r.owed, map[string]uint64{}
	}
	return question, answers
}

// noteCensus takes the census that followed the last question, on this subscription's primary.
func (r *roster) noteCensus(c census) {
	r.mu.Lock()
	defer r.unlockAndWake()
	now := time.Now()
	if !c.continues(r.census) {
		r.calmSince = now
	}
	r.census, r.counted = c, r.sent
	maps.DeleteFunc(r.present, func(_ string, p presence) bool { return now.After(p.until) })
}

// await returns nil as soon as every cache has seen what was published before the call. Otherwise
// it returns its doubt when the leases have ended.
func (r *roster) await(leasesEnded <-chan time.Time) error {
	r.mu.Lock()
	question := r.wanted + 1
	if r.census.doubt == nil && time.Now().After(r.completeAt) { // or it is no use to ask
		r.wanted = question
		r.signalWork()
	}
	for ; ; r.mu.Lock() {
		doubt, changed := r.doubt(question, time.Now()), r.changed
		if r.mu.Unlock(); doubt == nil {
			return nil
		}
		select {
		case <-changed:
		case <-leasesEnded:
			return doubt
		}
	}
}

func (r *roster) doubt(question uint64, now time.Time) error {
	switch {
	case now.Before(r.completeAt):
		return errNewRoster
	case r.census.doubt != nil:
		return r.census.doubt
	case r.echoed < question, r.counted < question:
		return errNoEcho
	case now.Sub(r.calmSince) < cache.LeasesEndWithin:
		return errServerChange
	}
	silent := 0
	for _, p := range r.present {
		if p.seen < question && now.Before(p.until) {
			silent++
		}
	}
	if silent > 0 {
		return fmt.Errorf("%d of %d other instances did not confirm in time", silent, len(r.present))
	}
	return nil
}
