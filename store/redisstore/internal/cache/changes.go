package cache

import (
	"encoding/binary"
	"sync"
	"sync/atomic"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

const (
	// numStripes is the number of counters that all topics share. The first two bytes of a topic
	// select its counter.
	numStripes = 1 << 16

	// maxHistoryTopics is the number of topics at which a history is full.
	maxHistoryTopics = 1 << 14
)

// A Log records which topics have changed, so that it can tell whether a session has changed since
// an earlier [Mark]. It also holds the lease.
//
// The Log numbers the changes, and its size is bounded. Every topic shares one of a fixed number
// of counters with other topics, and only the latest changes are also kept by their exact topic. So
// the Log may take an unchanged session for changed, but never the other way around.
type Log struct {
	lease     atomic.Pointer[lease]
	listening atomic.Bool  // true from Begin until End
	maxAge    atomic.Int64 // untrackedMaxAge or trackedMaxAge
	demand    demand

	count     atomic.Uint64             // the number of the latest change
	clearedAt atomic.Uint64             // the number of the latest change that affected all topics
	stripes   [numStripes]atomic.Uint64 // the number of the latest change to a topic of each stripe

	// mu serializes changes, and guards the two histories. When recent is full, it replaces older.
	mu     sync.RWMutex
	recent history
	older  history
}

// A history has the number of the latest change to each topic, for a span of changes.
type history struct {
	since     uint64 // the number of the last change before the span
	changedAt map[format.Topic]uint64
}

func newHistory(since uint64) history {
	return history{since: since, changedAt: map[format.Topic]uint64{}}
}

// NewLog returns a Log that has no lease.
func NewLog() *Log {
	l := &Log{recent: newHistory(0)}
	l.setLease(lease{})
	l.maxAge.Store(int64(untrackedMaxAge))
	l.demand.neededAt.Store(int64(Now().Monotonic))
	return l
}

// Begin tells the Log that it will hear of every change that is announced from now on. If tracked
// is true, Redis will also report writes that are not announced, such as those of other programs.
func (l *Log) Begin(tracked bool) {
	maxAge := untrackedMaxAge
	if tracked {
		maxAge = trackedMaxAge
	}
	l.maxAge.Store(int64(maxAge))

	// Whatever was read until now may have changed without the Log hearing of it.
	l.Clear()
	l.listening.Store(true)
}

// Note records a change to the topics.
func (l *Log) Note(topics ...format.Topic) {
	l.mu.Lock()
	defer l.mu.Unlock()

	previous := l.count.Load()
	if len(l.recent.changedAt) >= maxHistoryTopics {
		l.older = l.recent
		l.recent = newHistory(previous)
	}

	number := previous + 1
	for _, topic := range topics {
		l.recent.changedAt[topic] = number
		l.stripeOf(topic).Store(number)
	}

	// The count is stored last, so that a reader who sees the new count also sees the change.
	l.count.Store(number)
}

// NoteWrite records that Redis has reported a write to the key of a topic.
//
// Most such writes are made by this library, which announces the ones that matter. NoteWrite
// therefore does not invalidate what has been read, but only shortens the time for which it is used.
func (l *Log) NoteWrite(topic format.Topic) {
	l.Note(writeTopic(topic))
}

// writeTopic returns the topic under which the Log records writes to the key of topic. That keeps
// them apart from announced changes.
func writeTopic(topic format.Topic) format.Topic {
	topic[len(topic)-1] ^= 0xff
	return topic
}

// NoteMessage records the change that a message announces. A message that cannot be read might be
// about any session, so it counts as a change to all of them.
func (l *Log) NoteMessage(message string) {
	topics, ok := format.DecodeMessage(message)
	if !ok {
		l.Clear()
		return
	}
	l.Note(topics...)
}

// Clear records a change to all topics, which invalidates every Mark that has been taken so far.
func (l *Log) Clear() {
	l.mu.Lock()
	defer l.mu.Unlock()

	// As in Note, the count changes last.
	l.clearedAt.Store(l.count.Load() + 1)
	l.count.Add(1)
}

func (l *Log) stripeOf(topic format.Topic) *atomic.Uint64 {
	return &l.stripes[binary.BigEndian.Uint16(topic[:])]
}

// changed reports whether the topic may have changed after the change with the number since.
func (l *Log) changed(topic format.Topic, since uint64) bool {
	// Usually no topic of the stripe has changed, and finding that out takes no lock.
	if l.stripeOf(topic).Load() <= since {
		return false
	}

	l.mu.RLock()
	defer l.mu.RUnlock()

	if since < l.older.since {
		// The histories do not reach back far enough to tell which topic it was.
		return true
	}
	return l.recent.changedAt[topic] > since || l.older.changedAt[topic] > since
}
