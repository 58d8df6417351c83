// Package memstore keeps sessions in the process's memory. It is meant for development, for tests,
// and for applications that run as a single process. All sessions are lost when the process ends.
//
// The store starts no goroutine and needs no Close, because writes sweep expired data away as they go.
// Its memory shrinks again when that data is gone.
//
// Of sessiongate it imports only store and store/internal/change.
package memstore

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A Store is a [store.ValueStore] in memory. Create one with [New].
// A Store is safe for concurrent use.
type Store struct {
	// mu guards all other fields, and the entries and visitors that they point to.
	mu sync.RWMutex

	// These four fields index the same entries.
	byID       shrinkingMap[uuid.UUID, *entry]
	byToken    shrinkingMap[tokenHash, *entry]
	byOwner    shrinkingMap[store.Owner, *group]
	entryQueue expiryQueue[*entry]

	// These two fields index the same visitors.
	visitors     shrinkingMap[store.Visitor, *visitor]
	visitorQueue expiryQueue[*visitor]

	watchers map[store.Owner]watcherSet

	// lastRevision is the revision of the latest write to any record or value.
	lastRevision uint64
}

// New returns an empty store.
func New() *Store {
	return &Store{watchers: map[store.Owner]watcherSet{}}
}

// nextRevision returns a revision that has not been used before. The caller must hold s.mu.
func (s *Store) nextRevision() uint64 {
	s.lastRevision++
	return s.lastRevision
}

// A tokenHash is the Hash field of a [store.TokenKey].
type tokenHash = [32]byte

// An entry is one stored session.
type entry struct {
	// record is replaced on each write and never modified, because callers use it without the lock.
	record *store.Record

	owner  store.Owner
	values valueMap

	// tokens holds the session's retired tokens, oldest first, and then its current token.
	tokens []tokenHash

	// sequence orders the sessions that were issued at the same instant.
	sequence uint64

	// queueIndex is the entry's position in Store.entryQueue.
	queueIndex int
}

// expired reports whether the entry is past its KeepUntil.
func (e *entry) expired(now time.Time) bool {
	return !now.Before(e.record.KeepUntil)
}

func (e *entry) deadline() time.Time {
	return e.record.KeepUntil
}

func (e *entry) setQueueIndex(i int) {
	e.queueIndex = i
}

// A group holds the sessions of one identity.
type group struct {
	all       entrySet
	unrevoked entrySet
}

type entrySet = shrinkingMap[*entry, struct{}]

// oldestFirst returns the entries in the order in which their sessions were issued.
func oldestFirst(set entrySet) []*entry {
	return slices.SortedFunc(maps.Keys(set.items), func(a, b *entry) int {
		return cmp.Or(
			a.record.Session.IssuedAt.Compare(b.record.Session.IssuedAt),
			cmp.Compare(a.sequence, b.sequence),
		)
	})
}
