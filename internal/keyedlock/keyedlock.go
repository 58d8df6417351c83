// Package keyedlock has a mutex for each key, which takes memory only while it is in use. It
// imports only the standard library.
package keyedlock

import (
	"sync"
	"time"
)

// Locks is ready to use as it is.
type Locks[K comparable] struct {
	mu    sync.Mutex
	inUse map[K]*Held[K]
}

// Held is one key's mutex.
type Held[K comparable] struct {
	taken chan struct{}
	locks *Locks[K]
	key   K
	users int // who hold it or wait for it
}

// Lock waits until nobody else holds key.
func (l *Locks[K]) Lock(key K) *Held[K] {
	held := l.join(key)
	held.taken <- struct{}{}
	return held
}

// LockWithin is Lock, but returns nil after a while. It also reports whether it had to wait.
func (l *Locks[K]) LockWithin(key K, limit time.Duration) (_ *Held[K], waited bool) {
	held := l.join(key)
	select {
	case held.taken <- struct{}{}:
		return held, false
	default:
	}
	select {
	case held.taken <- struct{}{}:
		return held, true
	case <-time.After(limit):
		held.leave()
		return nil, true
	}
}

func (l *Locks[K]) join(key K) *Held[K] {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.inUse == nil {
		l.inUse = map[K]*Held[K]{}
	}
	held := l.inUse[key]
	if held == nil {
		held = &Held[K]{taken: make(chan struct{}, 1), locks: l, key: key}
		l.inUse[key] = held
	}
	held.users++
	return held
}

// Unlock lets the next one in.
func (h *Held[K]) Unlock() {
	<-h.taken
	h.leave()
}

func (h *Held[K]) leave() {
	h.locks.mu.Lock()
	defer h.locks.mu.Unlock()
	if h.users--; h.users == 0 {
		delete(h.locks.inUse, h.key)
	}
}
