package memstore

import "maps"

// A shrinkingMap is a map that gives memory back. A plain map keeps the size that it had at its
// fullest, so one flood would cost memory, and slow every iteration, for good.
//
// Read from items directly, but write only through set and remove. The zero value is ready to use.
type shrinkingMap[K comparable, V any] struct {
	items map[K]V

	// peak is the greatest length that items has had since it was made.
	peak int
}

func (m *shrinkingMap[K, V]) set(key K, value V) {
	if m.items == nil {
		m.items = map[K]V{}
	}

	m.items[key] = value
	m.peak = max(m.peak, len(m.items))
}

func (m *shrinkingMap[K, V]) remove(key K) {
	delete(m.items, key)
	if !isMostlyEmpty(len(m.items), m.peak) {
		return
	}

	// maps.Clone would copy the empty space too.
	smaller := make(map[K]V, len(m.items))
	maps.Copy(smaller, m.items)

	m.items = smaller
	m.peak = len(smaller)
}

// isMostlyEmpty reports whether a map or a slice is worth replacing with a smaller copy. Waiting
// until three quarters are unused means that the removals always outnumber the items to copy.
func isMostlyEmpty(length, capacity int) bool {
	const smallCapacity = 64
	return capacity > smallCapacity && length < capacity/4
}
