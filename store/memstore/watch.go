package memstore

import (
	"context"

	"github.com/sessiongate/sessiongate/store"
)

// A watcherSet holds the channels of those who watch one identity. It maps each channel to the
// function that cancels the clean-up which [Store.Watch] scheduled for it.
type watcherSet map[chan struct{}]func() bool

// Watch implements [store.Store]. A change to any session of the owner closes the channel.
func (s *Store) Watch(ctx context.Context, owner store.Owner, _ store.TokenKey) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()

	if s.watchers[owner] == nil {
		s.watchers[owner] = watcherSet{}
	}

	changed := make(chan struct{})
	s.watchers[owner][changed] = context.AfterFunc(ctx, func() {
		s.removeWatcher(owner, changed)
	})
	return changed
}

// removeWatcher forgets a watcher whose context has ended.
func (s *Store) removeWatcher(owner store.Owner, changed chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()

	delete(s.watchers[owner], changed)
	if len(s.watchers[owner]) == 0 {
		delete(s.watchers, owner)
	}
}

// wakeWatchers closes and forgets the channels of the owner's watchers. The caller must hold s.mu.
func (s *Store) wakeWatchers(owner store.Owner) {
	for changed, cancelCleanup := range s.watchers[owner] {
		cancelCleanup()
		close(changed)
	}
	delete(s.watchers, owner)
}
