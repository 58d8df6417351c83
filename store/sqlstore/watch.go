package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

const (
	pollEvery = 400 * time.Millisecond
	// A poll is tried again after pollTimeout, in case its connection is stuck, and given up after pollPatience.
	pollTimeout  = time.Second
	pollPatience = 3 * time.Second
	// maxPollGap is how long after its commit a change is sure to be announced.
	maxPollGap = 5 * time.Second
)

// announceUntil is how long pollers are shown a changed row. Transactions commit in any order,
// so there is no place in a sequence to go on from. This one may yet take its timeout, and
// its commit as long again.
func (t *tx) announceUntil() int64 { return t.databaseNow + (2*t.timeout + maxPollGap).Milliseconds() }

// watchers share one poller, which runs only while there are any.
type watchers struct {
	mu          sync.Mutex
	waiting     map[store.Owner]map[chan struct{}]func() bool // to the function that stops its clean-up
	stopPolling context.CancelFunc                            // nil while there is no poller
	closed      bool
}

// Watch implements [store.Store]. One query, a few times a second, serves all watchers.
func (s *Store) Watch(ctx context.Context, owner store.Owner, _ store.TokenKey) <-chan struct{} {
	ws, changed := &s.watchers, make(chan struct{})
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.closed {
		close(changed)
		return changed
	}
	if ws.stopPolling == nil {
		var polling context.Context
		polling, ws.stopPolling = context.WithCancel(context.Background())
		ws.waiting = map[store.Owner]map[chan struct{}]func() bool{}
		go s.poll(polling)
	}
	if ws.waiting[owner] == nil {
		ws.waiting[owner] = map[chan struct{}]func() bool{}
	}
	ws.waiting[owner][changed] = context.AfterFunc(ctx, func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		if delete(ws.waiting[owner], changed); len(ws.waiting[owner]) == 0 {
			delete(ws.waiting, owner)
		}
	})
	return changed
}

type announcement struct {
	owner    store.Owner
	revision int64
}

func (s *Store) poll(ctx context.Context) {
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	var known map[announcement]bool
	for last := time.Now(); ; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if s.watchers.stopIfIdle() {
			return
		}
		began := time.Now()
		current, err := s.announcements(ctx, pollTimeout)
		if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, errTimeout) { // the watchers' own reads would slow the database more
			current, err = s.announcements(ctx, pollPatience-pollTimeout)
		}
		if err != nil || time.Since(last) > maxPollGap { // each watcher must then see for itself
			s.watchers.wakeAll()
		}
		for a := range current {
			if !known[a] {
				s.watchers.wake(a.owner)
			}
		}
		known, last = current, began.Round(0) // by the wall clock, which counts a suspension
	}
}

func (s *Store) announcements(ctx context.Context, limit time.Duration) (found map[announcement]bool, err error) {
	// The last row announces nothing. It saves an empty answer a second query for the standing.
	const text = "SELECT DISTINCT {standing}, owner, revision FROM {p}sessions WHERE announce_until > (SELECT {now}) UNION ALL SELECT {standing}, NULL, 0"
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	found = map[announcement]bool{}
	return found, s.call(ctx, func(ctx context.Context) error {
		return s.query(ctx, text, nil, func(scan scanner) error {
			var a announcement
			var owner sql.RawBytes
			var revision damageable[int64]
			if err := scan(&owner, &revision); err != nil {
				return err
			}
			copy(a.owner[:], owner)
			a.revision = revision.V
			found[a] = true
			return nil
		})
	})
}

func (ws *watchers) wake(owner store.Owner) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.wakeLocked(owner)
}

func (ws *watchers) wakeAll() {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for owner := range ws.waiting {
		ws.wakeLocked(owner)
	}
}

func (ws *watchers) wakeLocked(owner store.Owner) {
	for changed, stop := range ws.waiting[owner] {
		stop()
		close(changed)
	}
	delete(ws.waiting, owner)
}

func (ws *watchers) stopIfIdle() bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if len(ws.waiting) > 0 {
		return false
	}
	ws.stopPolling()
	ws.stopPolling = nil
	return true
}

func (ws *watchers) close() {
	ws.mu.Lock()
	if ws.closed = true; ws.stopPolling != nil {
		ws.stopPolling()
	}
	ws.mu.Unlock()
	ws.wakeAll()
}
