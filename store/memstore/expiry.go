package memstore

import (
	"container/heap"
	"time"
)

// visitorSampleSize is how many unexpired visitors a sweep looks at before it stops.
const visitorSampleSize = 8

// sweep frees every expired session and some of the expired visitors. The caller must hold s.mu.
func (s *Store) sweep(now time.Time) {
	s.sweepVisitors(now)

	for len(s.expiries) > 0 && s.expiries[0].expired(now) {
		s.removeEntry(s.expiries[0])
	}
}

// removeEntry takes a session out of every index.
func (s *Store) removeEntry(e *entry) {
	heap.Remove(&s.expiries, e.queueIndex)
	delete(s.byID, e.record.Session.ID)
	for _, token := range e.tokens {
		delete(s.byToken, token)
	}

	g := s.byOwner[e.owner]
	delete(g.all, e)
	delete(g.unrevoked, e)
	if len(g.all) == 0 {
		delete(s.byOwner, e.owner)
	}
}

// sweepVisitors frees the expired visitors in a sample, which is random because the order of a map
// is. Only unexpired visitors count toward the size of the sample, so the cost of a sweep follows
// the amount of garbage and not the size of the store.
func (s *Store) sweepVisitors(now time.Time) {
	unexpired := 0
	for id, v := range s.visitors {
		if v.expired(now) {
			delete(s.visitors, id)
			continue
		}

		unexpired++
		if unexpired == visitorSampleSize {
			return
		}
	}
}

// An expiryQueue is a [heap.Interface] whose first entry has the earliest KeepUntil.
type expiryQueue []*entry

func (q expiryQueue) Len() int {
	return len(q)
}

func (q expiryQueue) Less(i, j int) bool {
	return q[i].record.KeepUntil.Before(q[j].record.KeepUntil)
}

func (q expiryQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].queueIndex = i
	q[j].queueIndex = j
}

func (q *expiryQueue) Push(x any) {
	e := x.(*entry)
	e.queueIndex = len(*q)
	*q = append(*q, e)
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]

	// The slot is cleared so that the array does not keep the entry alive.
	(*q)[last] = nil
	*q = (*q)[:last]
	return e
}
