package cache_test

import (
	"encoding/binary"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

var (
	alice    = store.OwnerOf("alice")
	token    = store.TokenKey{Owner: alice, Hash: [32]byte{1}}
	imported = store.TokenKey{Hash: [32]byte{2}}
)

func about(c store.Change) string { return string(format.EncodeMessage(c)) }

// changeOthers announces owners who share alice's counter.
func changeOthers(n uint32) func(*cache.Log) {
	return func(l *cache.Log) {
		for i := range n {
			other := format.Topic(alice)
			binary.BigEndian.PutUint32(other[8:], i)
			l.Note(other)
		}
	}
}

func TestWhatEndsTrustInARecord(t *testing.T) {
	for name, c := range map[string]struct {
		token   store.TokenKey
		happen  func(*cache.Log)
		trusted bool
	}{
		"nothing":                  {token, func(*cache.Log) {}, true},
		"another owner's change":   {token, func(l *cache.Log) { l.NoteMessage(about(store.Change{Owner: store.OwnerOf("bob")})) }, true},
		"its owner's change":       {token, func(l *cache.Log) { l.NoteMessage(about(store.Change{Owner: alice})) }, false},
		"an ownerless revoke":      {imported, func(l *cache.Log) { l.NoteMessage(about(store.Change{Revoke: []store.TokenKey{imported}})) }, false},
		"an unreadable message":    {token, func(l *cache.Log) { l.NoteMessage("?") }, false},
		"the subscription's end":   {token, func(l *cache.Log) { l.End(errors.New("lost")) }, false},
		"a writer's wait, unheard": {token, func(*cache.Log) { time.Sleep(cache.LeasesEndWithin) }, false},
		"a new subscription":       {token, func(l *cache.Log) { l.Begin(true) }, false},
		"many changes to others":   {token, changeOthers(10_000), true},
		"more than are remembered": {token, changeOthers(100_000), false},
		"ten seconds, untracked": {token, func(l *cache.Log) {
			time.Sleep(10 * time.Second)
			l.Renew(cache.Proof{SentAt: cache.Now()})
		}, false},
		"a late proof": {token, func(l *cache.Log) {
			asked := cache.Now()
			time.Sleep(cache.LeasesEndWithin)
			l.Renew(cache.Proof{SentAt: asked})
		}, false},
		"a gap in the lease": {token, func(l *cache.Log) {
			time.Sleep(time.Second)
			l.Renew(cache.Proof{SentAt: cache.Now()})
		}, true},
	} {
		for _, duringTheRead := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				changes := cache.NewLog()
				records := cache.NewRecords(changes, 1<<20)
				changes.Begin(false)
				changes.Renew(cache.Proof{SentAt: cache.Now()})
				before := changes.Mark(cache.Now())
				if duringTheRead {
					c.happen(changes)
				}
				records.Put(&store.Record{Token: c.token}, 100, before.About(alice, c.token))
				if !duringTheRead {
					c.happen(changes)
				}
				if trusted := records.Get(c.token, cache.Now()) != nil; trusted != c.trusted {
					t.Errorf("after %s (during the read: %t): trusted is %t", name, duringTheRead, trusted)
				}
			})
		}
	}
}

func TestEitherClockEndsTheLeaseAndTheTrust(t *testing.T) {
	changes, start := cache.NewLog(), cache.Now()
	records := cache.NewRecords(changes, 1<<20)
	changes.Begin(true)
	records.Put(&store.Record{Token: token}, 100, changes.Mark(start).About(alice, token))
	after := func(monotonic, wall time.Duration) cache.Moment {
		return cache.Moment{Monotonic: start.Monotonic + monotonic, Wall: start.Wall + wall}
	}
	for name, c := range map[string]struct {
		renewed, now cache.Moment
		trusted      bool
	}{
		"within the lease":             {start, start.Add(format.Lease - 1), true},
		"after a suspension":           {start, after(time.Millisecond, time.Minute), false},
		"with the wall clock set back": {start, after(format.Lease, -time.Hour), false},
		"ten minutes on":               {start.Add(10 * time.Minute), start.Add(10 * time.Minute), true},
		"past the backstop, asleep":    {after(0, 15*time.Minute), after(0, 15*time.Minute), false},
	} {
		changes.Renew(cache.Proof{SentAt: c.renewed})
		if trusted := records.Get(token, c.now) != nil; trusted != c.trusted {
			t.Errorf("%s: trusted is %t", name, trusted)
		}
	}
}

func TestAnUnannouncedWriteIsNoticedWithinTenSeconds(t *testing.T) {
	changes, start := cache.NewLog(), cache.Now()
	records := cache.NewRecords(changes, 1<<20)
	changes.Begin(true)
	records.Put(&store.Record{Token: token}, 100, changes.Mark(start).About(alice, token))
	changes.NoteWrite(format.Topic(alice))
	for age, want := range map[time.Duration]bool{time.Second: true, 10 * time.Second: false} {
		changes.Renew(cache.Proof{SentAt: start.Add(age)})
		if trusted := records.Get(token, start.Add(age)) != nil; trusted != want {
			t.Errorf("after %v: trusted is %t", age, trusted)
		}
	}
}
