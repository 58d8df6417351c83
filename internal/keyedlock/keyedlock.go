// Package keyedlock has a mutex for each key, which takes memory only while it is in use. It
// imports only the standard library.
package keyedlock

import "sync"

// Locks is ready to use as it is.
type Locks[K comparable] struct {
	mu    sync.Mutex
	inUse map[K]*Held[K]
}

// Held is one key's mutex.
type Held[K comparable] struct {
	mu    sync.Mutex
	locks *Locks[K]
	key   K
	users int // who hold it or wait for it
}

// Lock waits until nobody else holds key.
func (l *Locks[K]) Lock(key K) *Held[K] {
	l.mu.Lock()
	if l.inUse == nil {
		l.inUse = map[K]*Held[K]{}
	}
	held := l.inUse[key]
	if held == nil {
		held = &Held[K]{locks: l, key: key}
		l.inUse[key] = held
	}
	held.users++
	l.mu.Unlock()
	held.mu.Lock()
	return held
}

// Unlock lets the next one in.
func (h *Held[K]) Unlock() {
	h.mu.Unlock()
	h.locks.mu.Lock()
	defer h.locks.mu.Unlock()
	if h.users--; h.users == 0 {
		delete(h.locks.inUse, h.key)
	}
}
