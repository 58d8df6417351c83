package cache

import (
	"encoding/binary"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// Whatever was read is read again after a while, and a fifth of it sooner or later, so
// that things read together do not run out together.
const (
	// untrackedTrust bounds how long a key that was removed around the library goes unnoticed.
	untrackedTrust = 9500 * time.Millisecond
	// trackedTrust is only a backstop, for a Redis that reports every change to a key.
	trackedTrust = 15 * time.Minute
)

// recentTopics bounds each of the two maps of exact changes.
const recentTopics = 1 << 14

// Log knows what has changed since any earlier Mark. Its size is bounded: every topic
// shares one of a fixed number of counters, and the latest are also kept exactly.
type Log struct {
	lease     atomic.Pointer[lease]
	listening atomic.Bool
	trust     atomic.Int64 // a time.Duration

	count     atomic.Uint64 // of changes
	clearedAt atomic.Uint64
	stripes   [1 << 16]atomic.Uint64 // the count at each one's last change

	mu            sync.RWMutex
	recent, older history
}

// history has each topic's last change, of those after since.
type history struct {
	since     uint64
	changedAt map[format.Topic]uint64
}

// NewLog returns a log with no lease.
func NewLog() *Log {
	l := &Log{recent: history{changedAt: map[format.Topic]uint64{}}}
	l.setLease(lease{})
	l.trust.Store(int64(untrackedTrust))
	return l
}

// Begin is called once every announcement will be heard. tracked says that changes made
// around the library will be, too.
func (l *Log) Begin(tracked bool) {
	trust := untrackedTrust
	if tracked {
		trust = trackedTrust
	}
	l.trust.Store(int64(trust))
	l.clear() // whatever was read until now may have missed a change
	l.listening.Store(true)
}

// Note records changes.
func (l *Log) Note(topics ...format.Topic) {
	l.mu.Lock()
	defer l.mu.Unlock()
	count := l.count.Load() + 1
	if len(l.recent.changedAt) >= recentTopics {
		l.older, l.recent = l.recent, history{count - 1, map[format.Topic]uint64{}}
	}
	for _, topic := range topics {
		l.recent.changedAt[topic] = count
		l.stripeOf(topic).Store(count)
	}
	l.count.Store(count) // last, so that whoever sees the count sees the change
}

// NoteWrite records that Redis saw a write to a topic's key. Most are the library's own, and
// harmless unless announced, so what was read is only trusted for less long.
func (l *Log) NoteWrite(topic format.Topic) { l.Note(written(topic)) }

func written(topic format.Topic) format.Topic {
	topic[len(topic)-1] ^= 0xff
	return topic
}

// NoteMessage records an announcement. One that cannot be read may be about anything.
func (l *Log) NoteMessage(message string) {
	if topics, ok := format.DecodeMessage(message); ok {
		l.Note(topics...)
	} else {
		l.clear()
	}
}

// clear voids every Mark taken so far.
func (l *Log) clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clearedAt.Store(l.count.Load() + 1)
	l.count.Add(1)
}

func (l *Log) stripeOf(topic format.Topic) *atomic.Uint64 {
	return &l.stripes[binary.BigEndian.Uint16(topic[:])]
}

// Mark is a place in the log.
type Mark struct {
	count                 uint64
	until, untilIfWritten Moment
	topics                [2]format.Topic
}

// Mark is taken before a read, so that a change that races the read is noticed.
func (l *Log) Mark(now Moment) Mark {
	count, trust := l.count.Load(), time.Duration(l.trust.Load())
	return Mark{count: count, until: now.Add(spread(trust)), untilIfWritten: now.Add(spread(untrackedTrust))}
}

func spread(trust time.Duration) time.Duration { return trust - rand.N(trust/5) }

// About names the session that was read.
func (m Mark) About(owner store.Owner, token store.TokenKey) Mark {
	m.topics = format.TopicsOf(owner, token)
	return m
}

// evidence is a Mark that moves on each time that it is found to hold.
type evidence struct {
	checkedAt             atomic.Uint64
	wasWritten            atomic.Bool
	until, untilIfWritten Moment
	topics                [2]format.Topic
}

func (e *evidence) init(m Mark) {
	e.checkedAt.Store(m.count)
	e.until, e.untilIfWritten, e.topics = m.until, m.untilIfWritten, m.topics
}

// unchanged reports whether no change to e's session has been heard of. That proves
// something only if the lease was found valid first.
func (l *Log) unchanged(e *evidence, now Moment) bool {
	since, count := e.checkedAt.Load(), l.count.Load()
	if since < count {
		if l.clearedAt.Load() > since || l.changed(e.topics[0], since) || l.changed(e.topics[1], since) {
			return false
		}
		if l.changed(written(e.topics[0]), since) || l.changed(written(e.topics[1]), since) {
			e.wasWritten.Store(true)
		}
		e.checkedAt.Store(count)
	}
	return now.Before(e.until) && (!e.wasWritten.Load() || now.Before(e.untilIfWritten))
}

func (l *Log) changed(topic format.Topic, since uint64) bool {
	if l.stripeOf(topic).Load() <= since {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	return since < l.older.since || max(l.recent.changedAt[topic], l.older.changedAt[topic]) > since
}
