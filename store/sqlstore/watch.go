package sqlstore

import (
	"context"
	"sync"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Watch implements [store.Store]. While anyone is watching, one goroutine polls the database a few
// times a second, with one query for all watchers.
//
// The store learns which session the token belongs to from the next fresh [Store.Find] of that token.
// Until then, a change to any session of the owner closes the channel.
func (s *Store) Watch(ctx context.Context, owner store.Owner, token store.TokenKey) <-chan struct{} {
	return s.watchers.add(ctx, owner, token, s.poll)
}

// A changeSet says which of one identity's sessions have changed.
type changeSet struct {
	all bool
	ids map[uuid.UUID]bool
}

func (c *changeSet) add(id uuid.UUID) {
	if c.ids == nil {
		c.ids = map[uuid.UUID]bool{}
	}
	c.ids[id] = true
}

// mayInclude reports whether the session may have changed. A zero id stands for an unknown session.
func (c *changeSet) mayInclude(id uuid.UUID) bool {
	if id == uuid.Nil {
		return c.all || len(c.ids) > 0
	}
	return c.all || c.ids[id]
}

// watchers holds the channels of a store's watchers, and starts and stops their poller.
// Its methods are safe for concurrent use.
type watchers struct {
	mu      sync.Mutex
	byOwner map[store.Owner]watchesByToken
	closed  bool

	// stopPoller is nil while no poller is running.
	stopPoller context.CancelFunc
}

// watchesByToken holds the watches on one identity's sessions.
type watchesByToken map[store.TokenKey]*tokenWatch

// A tokenWatch holds the channels of those who watch one token.
type tokenWatch struct {
	// session is the id of the token's session, or zero while that is unknown. Changes are matched
	// by id, because a session's token can be replaced and then forgotten between two polls.
	session uuid.UUID

	// channels maps each channel to the function that cancels the clean-up which [watchers.add]
	// scheduled for it.
	channels map[chan struct{}]func() bool
}

// add registers a watcher until ctx ends. If no poller is running, it runs poll on a new goroutine.
func (ws *watchers) add(
	ctx context.Context, owner store.Owner, token store.TokenKey, poll func(context.Context),
) <-chan struct{} {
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
		ws.byOwner = map[store.Owner]watchesByToken{}
		go poll(pollCtx)
	}

	if ws.byOwner[owner] == nil {
		ws.byOwner[owner] = watchesByToken{}
	}

	watch := ws.byOwner[owner][token]
	if watch == nil {
		watch = &tokenWatch{channels: map[chan struct{}]func() bool{}}
		ws.byOwner[owner][token] = watch
	}

	watch.channels[changed] = context.AfterFunc(ctx, func() {
		ws.remove(owner, token, changed)
	})
	return changed
}

// identify tells the token's watchers, if there are any, which session they are watching.
func (ws *watchers) identify(token store.TokenKey, session *store.Session) {
	owner := store.OwnerOf(session.Identity.ID)

	ws.mu.Lock()
	defer ws.mu.Unlock()

	if watch := ws.byOwner[owner][token]; watch != nil {
		watch.session = session.ID
	}
}

// remove forgets a watcher whose context has ended.
func (ws *watchers) remove(owner store.Owner, token store.TokenKey, changed chan struct{}) {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	watch := ws.byOwner[owner][token]
	if watch == nil {
		// The watcher was woken just as its context ended.
		return
	}

	delete(watch.channels, changed)
	if len(watch.channels) == 0 {
		ws.forgetLocked(owner, token)
	}
}

// wake closes and forgets the channels of those who watch the owner's changed sessions.
func (ws *watchers) wake(owner store.Owner, changes changeSet) {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	ws.wakeLocked(owner, changes)
}

func (ws *watchers) wakeAll() {
	ws.mu.Lock()
	defer ws.mu.Unlock()

	for owner := range ws.byOwner {
		ws.wakeLocked(owner, changeSet{all: true})
	}
}

func (ws *watchers) wakeLocked(owner store.Owner, changes changeSet) {
	for token, watch := range ws.byOwner[owner] {
		if !changes.mayInclude(watch.session) {
			continue
		}

		for changed, cancelCleanup := range watch.channels {
			cancelCleanup()
			close(changed)
		}
		ws.forgetLocked(owner, token)
	}
}

func (ws *watchers) forgetLocked(owner store.Owner, token store.TokenKey) {
	delete(ws.byOwner[owner], token)
	if len(ws.byOwner[owner]) == 0 {
		delete(ws.byOwner, owner)
	}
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
