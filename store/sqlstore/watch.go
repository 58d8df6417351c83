package sqlstore

import (
	"context"
	"sync"

	"github.com/sessiongate/sessiongate/store"
)

// Watch implements [store.Store]. A change to any session of the owner closes the channel.
//
// While anyone is watching, one goroutine polls the database a few times a second, with one query
// for all watchers.
func (s *Store) Watch(ctx context.Context, owner store.Owner, _ store.TokenKey) <-chan struct{} {
	return s.watchers.add(ctx, owner, s.poll)
}

// watchers holds the channels of a store's watchers, and starts and stops their poller.
// Its methods are safe for concurrent use.
type watchers struct {
	mu      sync.Mutex
	byOwner map[store.Owner]watcherSet
	closed  bool

	// stopPoller is nil while no poller is running.
	stopPoller context.CancelFunc
}

// A watcherSet holds the channels of those who watch one identity. It maps each channel to the
// function that cancels the clean-up which [watchers.add] scheduled for it.
type watcherSet map[chan struct{}]func() bool

// add registers a watcher until ctx ends. If no poller is running, it runs poll on a new goroutine.
func (ws *watchers) add(ctx context.Context, owner store.Owner, poll func(context.Context)) <-chan struct{} {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	changed := make(chan struct{})
	if ws.closed {
		close(changed)
		return changed
	}

	if ws.stopPoller == nil {
		// The poller serves all watchers, so it must outlive the context of this one.
		pollCtx, cancel := context.WithCancel(context.Background())
		ws.stopPoller = cancel
		ws.byOwner = map[store.Owner]watcherSet{}
		go poll(pollCtx)
	}

	if ws.byOwner[owner] == nil {
		ws.byOwner[owner] = watcherSet{}
	}
	ws.byOwner[owner][changed] = context.AfterFunc(ctx, func() {
		ws.remove(owner, changed)
	})
	return changed
}

// remove forgets a watcher whose context has ended.
func (ws *watchers) remove(owner store.Owner, changed chan struct{}) {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	delete(ws.byOwner[owner], changed)
	if len(ws.byOwner[owner]) == 0 {
		delete(ws.byOwner, owner)
	}
}

// wake closes and forgets the channels of the owner's watchers.
func (ws *watchers) wake(owner store.Owner) {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	ws.wakeLocked(owner)
}

func (ws *watchers) wakeAll() {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	for owner := range ws.byOwner {
		ws.wakeLocked(owner)
	}
}

func (ws *watchers) wakeLocked(owner store.Owner) {
	for changed, cancelCleanup := range ws.byOwner[owner] {
		cancelCleanup()
		close(changed)
	}
	delete(ws.byOwner, owner)
}

// stopPollerIfIdle reports whether the poller, which is its only caller, must return because there
// is no watcher left. The next watcher then starts a new poller.
func (ws *watchers) stopPollerIfIdle() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	if len(ws.byOwner) > 0 {
		return false
	}

	ws.stopPoller()
	ws.stopPoller = nil
	return true
}

// close stops the poller and wakes all watchers. Any later watcher is woken at once.
func (ws *watchers) close() {
	ws.mu.Lock()
	ws.closed = true
	if ws.stopPoller != nil {
		ws.stopPoller()
	}
	ws.mu.Unlock()

	ws.wakeAll()
}
