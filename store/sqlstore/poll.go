package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// This file finds the changes that other processes make.
//
// Transactions commit in any order, so a poller cannot simply ask for everything after the last
// change that it saw. Instead, a write announces its row for a while by setting announce_until.
// Each poll reads all current announcements, and wakes watchers for those that the last poll lacked.

const (
	pollInterval = 400 * time.Millisecond

	// pollTimeout is the time limit of a poll's first attempt, and pollRetryTimeout of its second.
	pollTimeout      = time.Second
	pollRetryTimeout = 2 * time.Second

	// maxPollGap is how long after its commit a change is sure to remain announced.
	maxPollGap = 5 * time.Second
)

// announceUntil returns the announce_until column for a row that the transaction changes. It allows
// one timeout for the rest of the transaction and another for its commit, before maxPollGap begins.
func (t *tx) announceUntil() int64 {
	duration := 2*t.timeout + maxPollGap
	return t.databaseNow + duration.Milliseconds()
}

// An announcement stands for one transaction's change to the sessions of one identity.
type announcement struct {
	owner    store.Owner
	revision int64

	// sessions counts the changed sessions, and first is the lowest of their ids. The other ids are
	// not read, so that a change to very many sessions does not make every poll long.
	sessions int64
	first    uuid.UUID
}

type announcementSet map[announcement]bool

// changesSince returns the changes, by owner, that are announced now and were not before.
func (current announcementSet) changesSince(previous announcementSet) map[store.Owner]changeSet {
	byOwner := map[store.Owner]changeSet{}
	for a := range current {
		if previous[a] {
			continue
		}

		changes := byOwner[a.owner]
		changes.add(a.first)
		if a.sessions > 1 {
			changes.all = true
		}
		byOwner[a.owner] = changes
	}
	return byOwner
}

// poll wakes the watchers of changed sessions, until ctx ends or there is no watcher left.
func (s *Store) poll(ctx context.Context) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()

	var previous announcementSet
	previousStart := time.Now()

	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}

		if s.watchers.stopPollerIfIdle() {
			return
		}

		start := time.Now()
		current, err := s.pollOnce(ctx)

		// If an announcement may have been missed, every watcher has to check its own session.
		if err != nil || time.Since(previousStart) > maxPollGap {
			s.watchers.wakeAll()
		}

		for owner, changes := range current.changesSince(previous) {
			s.watchers.wake(owner, changes)
		}

		// Round(0) leaves only the wall clock, which keeps counting while the machine is suspended.
		previousStart = start.Round(0)
		previous = current
	}
}

// pollOnce returns the current announcements.
//
// After a timeout it tries once more, in case only one connection is stuck. Giving up would make
// every watcher read its own session, which would slow a busy database down further.
func (s *Store) pollOnce(ctx context.Context) (announcementSet, error) {
	current, err := s.readAnnouncements(ctx, pollTimeout)

	timedOut := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, errTimeout)
	if timedOut {
		return s.readAnnouncements(ctx, pollRetryTimeout)
	}
	return current, err
}

func (s *Store) readAnnouncements(ctx context.Context, timeout time.Duration) (announcementSet, error) {
	// The extra row announces nothing. It carries the connection's state, for which an empty answer
	// would need a second query.
	const selectAnnouncements = "SELECT {state}, owner, revision, COUNT(*), {lowest id} FROM {p}sessions " +
		"WHERE announce_until > (SELECT {now}) GROUP BY owner, revision " +
		"UNION ALL SELECT {state}, NULL, 0, 0, NULL"

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	found := announcementSet{}
	readRow := func(scan scanner) error {
		var owner, first sql.RawBytes
		var revision lenient[int64]
		var sessions int64
		if err := scan(&owner, &revision, &sessions, &first); err != nil {
			return err
		}

		a := announcement{
			revision: revision.V,
			sessions: sessions,
			first:    idFromColumn(first),
		}
		copy(a.owner[:], owner)
		found[a] = true
		return nil
	}

	err := s.call(ctx, func(ctx context.Context) error {
		return s.query(ctx, selectAnnouncements, nil, readRow)
	})
	return found, err
}
