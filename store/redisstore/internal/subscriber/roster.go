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

// presentFor is how long an instance may hold a lease after it has said "here". It allows one extra
// lease for an instance whose clock runs slow.
const presentFor = format.HereEvery + 2*format.Lease

// These are reasons why a writer has to wait for the leases to expire.
var (
	errNewRoster    = errors.New("this instance has not listened for long enough to know the others")
	errNoEcho       = errors.New("Redis did not answer in time")
	errServerChange = errors.New("Redis has just had a new subscriber, a failover or a reset of its statistics")
)

// A roster records what one subscription has heard of the other instances, and decides whether a
// writer may return before the leases have expired. docs/lease.md gives the reasoning.
//
// After its write, a writer asks a numbered question on the roll channel. Messages arrive in order,
// so an instance that answers the question has also heard of the write.
//
// A roster does no I/O, and is safe for concurrent use.
type roster struct {
	self string        // the id of this instance's connection
	work chan struct{} // signalled when there is a question or an answer to send

	mu      sync.Mutex
	changed chan struct{} // closed and replaced whenever a waiting writer should look again

	// present has the other instances that may hold a lease, by their ids. It cannot be relied on
	// before completeAt, because an instance may have said "here" just before we began to listen.
	present    map[string]presence
	completeAt time.Time

	// owed has the latest question of each other instance that is still to be answered.
	owed map[string]uint64

	// These are the numbers of this instance's latest questions to reach each stage.
	wanted  uint64 // a writer wants it to be asked
	sent    uint64 // it has been given to the connection to send
	echoed  uint64 // it has come back on our own subscription
	counted uint64 // the server's statistics have been read after it

	stats     serverStats // the latest reading
	calmSince time.Time   // since when each reading has continued the one before
}

// A presence is what a roster knows of another instance.
type presence struct {
	until    time.Time // when the instance's lease has expired, unless it says "here" again
	answered uint64    // the latest of our questions that it has answered
}

func newRoster(self string) *roster {
	return &roster{
		self:       self,
		work:       make(chan struct{}, 1),
		changed:    make(chan struct{}),
		present:    map[string]presence{},
		completeAt: time.Now().Add(presentFor),
		owed:       map[string]uint64{},
	}
}

// signalWork tells the connection that there is something to send. It never blocks.
func (r *roster) signalWork() {
	select {
	case r.work <- struct{}{}:
	default:
	}
}

// wakeWritersLocked makes each writer in await look at the roster again.
func (r *roster) wakeWritersLocked() {
	close(r.changed)
	r.changed = make(chan struct{})
}

// hear records a message of the roll call. The caller must pass the messages in the order in which
// they arrived, and must already have noted every change that arrived before this one. Otherwise
// this instance could confirm a change that its cache does not know of.
func (r *roster) hear(call format.RollCall) {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.wakeWritersLocked()

	if call.From == r.self {
		r.echoed = max(r.echoed, call.Question)
		return
	}

	other, isPresent := r.present[call.From]
	switch call.Verb {
	case format.Here:
		other.until = time.Now().Add(presentFor)
		r.present[call.From] = other

	case format.Gone:
		delete(r.present, call.From)

	case format.Ask:
		r.owed[call.From] = max(r.owed[call.From], call.Question)
		r.signalWork()

	case format.Seen:
		if isPresent {
			other.answered = max(other.answered, call.Question)
			r.present[call.From] = other
		}

	default:
		// A message that cannot be understood may have been a "here", so the list may be incomplete.
		r.completeAt = time.Now().Add(presentFor)
	}
}

// takeOutgoing returns the question to ask, or zero if there is none, and the answers to give. The
// caller must send them. One question serves all the writers who are waiting.
func (r *roster) takeOutgoing() (question uint64, answers map[string]uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()

	if r.wanted > r.sent {
		question = r.wanted
		r.sent = r.wanted
	}

	if len(r.owed) > 0 {
		answers = r.owed
		r.owed = map[string]uint64{}
	}
	return question, answers
}

// noteStats records a reading of the statistics. It must come from this subscription's primary, and
// must have been taken after the latest question was sent.
func (r *roster) noteStats(stats serverStats) {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.wakeWritersLocked()

	now := time.Now()
	if !stats.continues(r.stats) {
		r.calmSince = now
	}
	r.stats = stats
	r.counted = r.sent

	// Readings come about once a second, which is often enough to forget the instances that left
	// without a word.
	maps.DeleteFunc(r.present, func(_ string, p presence) bool { return now.After(p.until) })
}

// await returns nil as soon as every cache is known to have heard all that was published before the
// call. If leasesEnded fires first, it returns the reason why that was not known.
func (r *roster) await(leasesEnded <-chan time.Time) (waitReason error) {
	question := r.ask()

	for {
		changed, waitReason := r.check(question)
		if waitReason == nil {
			return nil
		}

		select {
		case <-changed:
		case <-leasesEnded:
			return waitReason
		}
	}
}

// ask returns the number of a question that has not been sent yet, and arranges for it to be sent.
// It saves the message if the answers could not spare the writer its wait. The question is then
// sent only if a later writer asks it.
func (r *roster) ask() (question uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()

	question = r.wanted + 1
	worthAsking := r.stats.waitReason == nil && time.Now().After(r.completeAt)
	if worthAsking {
		r.wanted = question
		r.signalWork()
	}
	return question
}

// check returns the reason why the writer who asked the question must go on waiting, or nil if it
// need not. The channel is closed when it is worth checking again.
func (r *roster) check(question uint64) (changed <-chan struct{}, waitReason error) {
	r.mu.Lock()
	defer r.mu.Unlock()

	return r.changed, r.waitReasonLocked(question, time.Now())
}

func (r *roster) waitReasonLocked(question uint64, now time.Time) error {
	if now.Before(r.completeAt) {
		return errNewRoster
	}
	if r.stats.waitReason != nil {
		return r.stats.waitReason
	}

	// Until the question has come back, a "here" from before the write may still be on its way.
	if r.echoed < question {
		return errNoEcho
	}

	// An unknown subscriber could still hold a lease, unless there has been none from one lease ago
	// until after the write.
	if r.counted < question {
		return errNoEcho
	}
	if now.Sub(r.calmSince) < cache.LeasesEndWithin {
		return errServerChange
	}

	silent := 0
	for _, p := range r.present {
		if p.answered < question && now.Before(p.until) {
			silent++
		}
	}
	if silent > 0 {
		return fmt.Errorf("%d of %d other instances did not confirm in time", silent, len(r.present))
	}
	return nil
}
