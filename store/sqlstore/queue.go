package sqlstore

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// maxWritesInLane is how many writes one lane of a queue holds. It bounds the memory that a flood
// for one identity can take.
const maxWritesInLane = 1000

var errLaneFull = fmt.Errorf("%d writes for the same identity, session or visitor are already waiting",
	maxWritesInLane)

// A lane holds writes of one kind, in the order in which they came. Revokes take turns with the other
// writes, so a flood of logins delays a revoke by a single transaction.
type lane int

const (
	// ordinaryLane is for logins, values and all else that takes no access away.
	ordinaryLane lane = iota

	// revokeLane is for writes that only end the sessions of given tokens.
	revokeLane

	// identityLane is for writes that end or change all of an identity's sessions. A flood in another
	// lane cannot fill it.
	identityLane

	laneCount
)

// orderedWith returns the lane in whose order this lane's writes go. A write to a whole identity must not
// overtake a login that came first, or that login would escape it.
func (l lane) orderedWith() lane {
	if l == identityLane {
		return ordinaryLane
	}
	return l
}

// writeQueues holds a queue for each lock that this process's writes hold or wait for.
// Its methods are safe for concurrent use.
type writeQueues struct {
	mu     sync.Mutex
	byLock map[string]*writeQueue
}

// A writeQueue lets the writes that need one lock go to the database one at a time.
type writeQueue struct {
	// A write waits twice: for the slot in front, until it is the first of its lane, and then for turn,
	// which it holds while it uses the database.
	front [laneCount]semaphore
	turn  semaphore

	// writes counts the writes in each lane. It is guarded by writeQueues.mu.
	writes [laneCount]int

	// lastAnswer is when the database last answered one of the queue's writes. It is guarded by mu.
	mu         sync.Mutex
	lastAnswer time.Time
}

// join counts a write in the lock's queue. Unless it fails, the caller must call [writeQueues.leave].
func (qs *writeQueues) join(lockName string, l lane) (*writeQueue, error) {
	qs.mu.Lock()
	defer qs.mu.Unlock()

	if qs.byLock == nil {
		qs.byLock = map[string]*writeQueue{}
	}

	q := qs.byLock[lockName]
	if q == nil {
		q = newWriteQueue()
		qs.byLock[lockName] = q
	}

	if q.writes[l] == maxWritesInLane {
		return nil, errLaneFull
	}

	q.writes[l]++
	return q, nil
}

// leave undoes [writeQueues.join], and forgets the queue if it is then empty.
func (qs *writeQueues) leave(lockName string, l lane) {
	qs.mu.Lock()
	defer qs.mu.Unlock()

	q := qs.byLock[lockName]
	q.writes[l]--

	if q.writes == [laneCount]int{} {
		delete(qs.byLock, lockName)
	}
}

func newWriteQueue() *writeQueue {
	q := &writeQueue{turn: make(semaphore, 1)}
	for l := range q.front {
		q.front[l] = make(semaphore, 1)
	}
	return q
}

// awaitTurn waits until it is a write's turn, or until ctx ends. Unless it fails, the caller must
// call [writeQueue.endTurn].
func (q *writeQueue) awaitTurn(ctx context.Context, l lane) error {
	if err := q.front[l.orderedWith()].acquire(ctx); err != nil {
		return err
	}

	if err := q.turn.acquire(ctx); err != nil {
		q.front[l.orderedWith()].release()
		return err
	}
	return nil
}

func (q *writeQueue) endTurn(l lane) {
	q.turn.release()
	q.front[l.orderedWith()].release()
}

// noteAnswer records that the database has answered one of the queue's writes.
func (q *writeQueue) noteAnswer() {
	q.mu.Lock()
	defer q.mu.Unlock()

	q.lastAnswer = time.Now()
}

// timeSinceAnswer returns how long ago [writeQueue.noteAnswer] was called. If it never was, that
// is the longest duration there is.
func (q *writeQueue) timeSinceAnswer() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()

	return time.Since(q.lastAnswer)
}
