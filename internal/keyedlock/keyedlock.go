// Package keyedlock provides a mutex for each key. A key takes up memory only while a
// goroutine holds its mutex or waits for it.
//
// It imports only the standard library.
package keyedlock

import "sync"

// Locks is a set of mutexes, one for each key. The zero value is ready to use. A Locks is
// safe for concurrent use, and must not be copied after its first use.
type Locks[K comparable] struct {
	mu    sync.Mutex
	inUse map[K]*Held[K]
}

// A Held is the mutex of one key. Whoever gets it from [Locks.Lock] must call [Held.Unlock]
// exactly once.
type Held[K comparable] struct {
	locks *Locks[K]
	key   K
	mu    sync.Mutex

	// refs counts the goroutines that hold the mutex or wait for it. It is guarded by locks.mu.
	refs int
}

// Lock locks the mutex of key, and waits for it as long as necessary.
func (l *Locks[K]) Lock(key K) *Held[K] {
	held := l.ref(key)
	held.mu.Lock()
	return held
}

// Unlock unlocks the mutex.
func (h *Held[K]) Unlock() {
	h.mu.Unlock()
	h.unref()
}

// ref returns the mutex of key, which it creates if necessary, and counts a reference to it.
func (l *Locks[K]) ref(key K) *Held[K] {
	l.mu.Lock()
	defer l.mu.Unlock()

	if l.inUse == nil {
		l.inUse = make(map[K]*Held[K])
	}

	held := l.inUse[key]
	if held == nil {
		held = &Held[K]{locks: l, key: key}
		l.inUse[key] = held
	}

	held.refs++
	return held
}

// unref drops a reference, and forgets the mutex if that was the last one.
func (h *Held[K]) unref() {
	h.locks.mu.Lock()
	defer h.locks.mu.Unlock()

	h.refs--
	if h.refs == 0 {
		delete(h.locks.inUse, h.key)
	}
}
