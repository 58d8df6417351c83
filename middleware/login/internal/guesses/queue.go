package guesses

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// All the requests of this instance for one count wait in a queue. One goroutine serves the queue in
// rounds, and ends when it is empty. A round reads the count once, makes every change that the limits
// allow, and writes it once. So a crowd costs the store little more than a single try does, and tries
// are served in the order in which they arrived.

// queues holds the queue of each count that has any requests.
type queues struct {
	mu    sync.Mutex
	byKey map[expiring.Key]*queue
}

type queue struct {
	// arrivals are the requests that have come since the last round. They are guarded by queues.mu.
	arrivals []*request

	// wake has room for one signal, which says that there may be arrivals.
	wake chan struct{}
}

// submit puts a request into its count's queue, and waits for the answer.
func (l *Limiter) submit(ctx context.Context, c count, r *request) error {
	r.ctx = ctx
	r.answer = make(chan error, 1)

	q, isNew := l.queues.add(c.key, r)
	if isNew {
		// The goroutine serves other requests too, so it must outlast this one's context.
		go l.serve(context.WithoutCancel(ctx), c, q)
	}
	return <-r.answer
}

func (qs *queues) add(key expiring.Key, r *request) (q *queue, isNew bool) {
	qs.mu.Lock()
	defer qs.mu.Unlock()

	q = qs.byKey[key]
	if q != nil {
		q.arrivals = append(q.arrivals, r)
		select {
		case q.wake <- struct{}{}:
		default:
		}
		return q, false
	}

	if qs.byKey == nil {
		qs.byKey = map[expiring.Key]*queue{}
	}
	q = &queue{arrivals: []*request{r}, wake: make(chan struct{}, 1)}
	qs.byKey[key] = q
	return q, true
}

// takeArrivals returns waiting with the queue's arrivals appended. If that is empty, it removes the
// queue, and the next request starts a new one.
func (qs *queues) takeArrivals(key expiring.Key, q *queue, waiting []*request) []*request {
	qs.mu.Lock()
	defer qs.mu.Unlock()

	waiting = append(waiting, q.arrivals...)
	q.arrivals = nil
	select {
	case <-q.wake:
	default:
	}

	if len(waiting) == 0 {
		delete(qs.byKey, key)
	}
	return waiting
}

// serve runs rounds until a queue is empty.
func (l *Limiter) serve(ctx context.Context, c count, q *queue) {
	var waiting []*request
	var conflicts, idleRounds int

	for {
		waiting = l.queues.takeArrivals(c.key, q, waiting)
		if len(waiting) == 0 {
			return
		}

		var outcome outcome
		waiting, outcome = l.round(ctx, c, waiting)

		// Another instance wrote first. A random pause keeps the two from colliding again.
		if outcome == conflicted {
			time.Sleep(expiring.Pause(min(conflicts, 3)))
			conflicts++
			continue
		}
		conflicts = 0

		if outcome == wrote {
			idleRounds = 0
		}
		if len(waiting) > 0 {
			// Those who are left wait for reserved tries. A try of this instance wakes the queue when it
			// finishes, but the store has to be asked about those of other instances.
			select {
			case <-q.wake:
			case <-time.After(expiring.Pause(idleRounds + 3)):
			}
			idleRounds++
		}
	}
}

// outcome is what a round has done to the store.
type outcome int

const (
	wroteNothing outcome = iota
	wrote
	conflicted
)

// round answers all the requests that it can, and returns those that have to wait for another round.
func (l *Limiter) round(ctx context.Context, c count, requests []*request) ([]*request, outcome) {
	record := l.cfg.Sessions.Expiring(c.key, triesName)
	stored, err := record.Get(ctx)
	if err != nil {
		answerAll(requests, err)
		return nil, wroteNothing
	}

	now := time.Now()
	tries, err := c.decode(stored.Data, now)
	if err != nil {
		answerAll(requests, err)
		return nil, wroteNothing
	}

	tries, changers, waiting := editAll(tries, requests, now)
	if len(changers) == 0 {
		return waiting, wroteNothing
	}

	content, err := c.encode(tries)
	if err == nil {
		err = record.PutIfUnchanged(ctx, stored.Revision, content)
	}
	if errors.Is(err, store.ErrConflict) {
		return slices.Concat(changers, waiting), conflicted
	}

	answerAll(changers, err)
	return waiting, wrote
}

// editAll lets each request edit the tries. It answers those that need no write, and returns the
// requests that have changed something and those that have to wait.
func editAll(tries []try, requests []*request, now time.Time) (edited []try, changers, waiting []*request) {
	for _, r := range roomMakersFirst(requests) {
		if err := r.reasonToDrop(now); err != nil {
			r.answer <- err
			continue
		}

		var changed bool
		var err error
		tries, changed, err = r.edit(tries, now)

		switch {
		case changed:
			changers = append(changers, r)
		case errors.Is(err, errBusy):
			waiting = append(waiting, r)
		default:
			r.answer <- err
		}
	}
	return tries, changers, waiting
}

func roomMakersFirst(requests []*request) []*request {
	var first, rest []*request
	for _, r := range requests {
		if r.makesRoom {
			first = append(first, r)
		} else {
			rest = append(rest, r)
		}
	}
	return append(first, rest...)
}

func answerAll(requests []*request, err error) {
	for _, r := range requests {
		r.answer <- err
	}
}
