package memstore

import (
	"slices"
	"time"
)

// An expirer is a session or a visitor, as an expiryQueue sees it.
type expirer interface {
	// deadline returns the time at which the item may be freed.
	deadline() time.Time

	// setQueueIndex tells the item its position in the queue, which [container/heap.Fix] needs.
	setQueueIndex(int)
}

// An expiryQueue is a [container/heap.Interface] whose first item has the earliest deadline.
type expiryQueue[T expirer] []T

// hasExpired reports whether any item has reached its deadline.
func (q expiryQueue[T]) hasExpired(now time.Time) bool {
	return len(q) > 0 && !now.Before(q[0].deadline())
}

func (q expiryQueue[T]) Len() int {
	return len(q)
}

func (q expiryQueue[T]) Less(i, j int) bool {
	return q[i].deadline().Before(q[j].deadline())
}

func (q expiryQueue[T]) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].setQueueIndex(i)
	q[j].setQueueIndex(j)
}

func (q *expiryQueue[T]) Push(x any) {
	item := x.(T)
	item.setQueueIndex(len(*q))
	*q = append(*q, item)
}

func (q *expiryQueue[T]) Pop() any {
	last := len(*q) - 1
	item := (*q)[last]

	// Delete clears the slot, so that the array does not keep the item alive.
	*q = slices.Delete(*q, last, last+1)

	if isMostlyEmpty(len(*q), cap(*q)) {
		*q = slices.Clone(*q)
	}
	return item
}
