package lifecycle

import (
	"context"
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A store applies MaxSessions in the write that adds a session. That is too early for a login that
// may yet be withdrawn or that waits for its second factor, because such a login must evict nobody.
// The limit is then applied here, in a step of its own.

// evictionsPerChange keeps a limit that is new, and finds thousands of sessions, from holding up the store.
const evictionsPerChange = 500

// liveBefore returns the ids of the owner's live sessions, just before a session is written that
// evictOverLimit will make room for. It returns nil if there is no limit.
func (s *Sessions) liveBefore(ctx context.Context, owner store.Owner) ([]uuid.UUID, error) {
	if s.cfg.MaxSessions == 0 {
		return nil, nil
	}
	return s.liveIDs(ctx, owner)
}

// liveIDs returns the ids of the owner's live sessions.
func (s *Sessions) liveIDs(ctx context.Context, owner store.Owner) ([]uuid.UUID, error) {
	records, err := s.liveRecords(ctx, owner)
	if err != nil {
		return nil, err
	}

	ids := make([]uuid.UUID, len(records))
	for i, record := range records {
		ids[i] = record.Session.ID
	}
	return ids, nil
}

// evictOverLimit revokes the oldest sessions of a user who has just signed in, until at most
// MaxSessions are live. If the store fails, that is logged, and the user's next login makes up for it.
//
// The sessions that were live before this login go first, whatever the clocks say, so a login never
// evicts itself in their place. Logins that overlap agree among themselves by their IssuedAt.
func (s *Sessions) evictOverLimit(ctx context.Context, signedIn *store.Record, liveBefore []uuid.UUID) {
	if s.cfg.MaxSessions == 0 {
		return
	}

	records, err := s.liveRecords(ctx, ownerOf(signedIn))
	if err != nil || len(records) <= s.cfg.MaxSessions {
		return
	}

	wasLive := make(map[uuid.UUID]bool, len(liveBefore))
	for _, id := range liveBefore {
		wasLive[id] = true
	}

	var earlier, overlapping []store.TokenKey
	for _, record := range records {
		if wasLive[record.Session.ID] {
			earlier = append(earlier, record.Token)
		} else {
			overlapping = append(overlapping, record.Token)
		}
	}

	excess := len(records) - s.cfg.MaxSessions
	evicted := slices.Concat(earlier, overlapping)[:excess]
	for batch := range slices.Chunk(evicted, evictionsPerChange) {
		result, err := s.apply(ctx, store.Change{Owner: ownerOf(signedIn), Revoke: batch})
		if err != nil {
			return
		}
		s.reportEnded(ctx, revokedOverLimit, signedIn.Session.Identity.ID, result.Revoked)
	}
}

// liveRecords returns the owner's live sessions, oldest first.
func (s *Sessions) liveRecords(ctx context.Context, owner store.Owner) ([]*store.Record, error) {
	records, _, err := s.cfg.Store.List(ctx, store.ListQuery{Owner: owner, OmitRevoked: true})
	if err != nil {
		return nil, s.outages.storeError(ctx, err)
	}

	at := now()
	var live []*store.Record
	for _, record := range records {
		if s.isLive(record, at) {
			live = append(live, record)
		}
	}

	slices.SortStableFunc(live, func(a, b *store.Record) int {
		return a.Session.IssuedAt.Compare(b.Session.IssuedAt)
	})
	return live, nil
}
