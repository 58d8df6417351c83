package memstore

import (
	"container/heap"
	"time"
)

// sweep frees every expired session and visitor. Its cost follows the number of those, and not the
// size of the store. The caller must hold s.mu.
func (s *Store) sweep(now time.Time) {
	for s.entryQueue.hasExpired(now) {
		e := heap.Pop(&s.entryQueue).(*entry)
		s.unindexEntry(e)
	}

	for s.visitorQueue.hasExpired(now) {
		v := heap.Pop(&s.visitorQueue).(*visitor)
		s.visitors.remove(v.id)
	}
}

// unindexEntry takes a session out of every map.
func (s *Store) unindexEntry(e *entry) {
	s.byID.remove(e.record.Session.ID)
	for _, token := range e.tokens {
		s.byToken.remove(token)
	}

	g := s.byOwner.items[e.owner]
	g.all.remove(e)
	g.unrevoked.remove(e)
	if len(g.all.items) == 0 {
		s.byOwner.remove(e.owner)
	}
}
