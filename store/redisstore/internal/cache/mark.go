package cache

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// Even if no change is announced, a session is read again once it has reached a maximum age.
const (
	// untrackedMaxAge limits how long a write that is not announced goes unnoticed, as when another
	// program deletes a key. It applies if Redis does not report writes, or has reported one.
	untrackedMaxAge = 9500 * time.Millisecond

	// trackedMaxAge applies if Redis reports every write to a key. It is only a last resort.
	trackedMaxAge = 15 * time.Minute
)

// withJitter shortens a maximum age at random by up to a fifth, so that sessions that were read
// together do not all expire together.
func withJitter(maxAge time.Duration) time.Duration {
	return maxAge - rand.N(maxAge/5)
}

// A Mark is the state of a [Log] just before a session was read.
type Mark struct {
	count          uint64 // the number of the latest change at that time
	until          Moment // when the session must be read again in any case
	untilIfWritten Moment // when it must be read again if Redis has reported a write
	topics         [2]format.Topic
}

// Mark returns the present state of the Log. The caller must take it before it reads a session, so
// that a change which races with the read is noticed.
func (l *Log) Mark(now Moment) Mark {
	count := l.count.Load()
	maxAge := time.Duration(l.maxAge.Load())

	return Mark{
		count:          count,
		until:          now.Add(withJitter(maxAge)),
		untilIfWritten: now.Add(withJitter(untrackedMaxAge)),
	}
}

// About returns a copy of m that names the session that was read. This is a separate step because
// the owner of an imported token is not known before the read.
func (m Mark) About(owner store.Owner, token store.TokenKey) Mark {
	m.topics = format.TopicsOf(owner, token)
	return m
}

// freshness is what a cache entry or a watcher needs to tell whether its session has changed. It
// starts as a Mark, and moves forward each time that the session is found unchanged. A session that
// is in use therefore stays within the reach of the Log's histories.
type freshness struct {
	checkedAt  atomic.Uint64 // the number of the latest change that is known not to affect the session
	wasWritten atomic.Bool   // whether Redis has reported a write to one of the session's keys

	// These are copied from the Mark, and never change.
	until          Moment
	untilIfWritten Moment
	topics         [2]format.Topic
}

func (f *freshness) init(m Mark) {
	f.checkedAt.Store(m.count)
	f.until = m.until
	f.untilIfWritten = m.untilIfWritten
	f.topics = m.topics
}

// unchanged reports whether the Log knows of no change to the session of f, and the session is not
// yet due to be read again. That proves something only if the caller has first found the lease valid.
func (l *Log) unchanged(f *freshness, now Moment) bool {
	since := f.checkedAt.Load()
	count := l.count.Load()

	if since < count {
		if l.clearedAt.Load() > since {
			return false
		}
		if l.changed(f.topics[0], since) || l.changed(f.topics[1], since) {
			return false
		}
		if l.changed(writeTopic(f.topics[0]), since) || l.changed(writeTopic(f.topics[1]), since) {
			f.wasWritten.Store(true)
		}
		f.checkedAt.Store(count)
	}

	if !now.Before(f.until) {
		return false
	}
	return !f.wasWritten.Load() || now.Before(f.untilIfWritten)
}
