package lifecycle

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Get returns a copy of a session. Its Active field says whether the session is live.
func (s *Sessions) Get(ctx context.Context, id uuid.UUID) (*store.Session, error) {
	record, err := s.read(ctx, store.Query{ID: id})
	if err != nil {
		return nil, err
	}
	return s.copyWithLiveness(record, now()), nil
}

// List is like [Sessions.Get] for all of one identity's sessions, or for one page of everyone's. It
// leaves out pending sessions, in which nobody has signed in.
func (s *Sessions) List(ctx context.Context, q store.ListQuery) (sessions []*store.Session, next string, err error) {
	records, next, err := s.cfg.Store.List(ctx, q)
	if err != nil {
		return nil, "", s.outages.storeError(ctx, err)
	}

	at := now()
	sessions = make([]*store.Session, 0, len(records))
	for _, record := range records {
		if !IsPending(record) {
			sessions = append(sessions, s.copyWithLiveness(record, at))
		}
	}
	return sessions, next, nil
}

// ListLive returns an identity's live sessions, newest first.
func (s *Sessions) ListLive(ctx context.Context, identityID string) ([]*store.Session, error) {
	owner, err := checkedOwner(identityID)
	if err != nil {
		return nil, err
	}

	sessions, _, err := s.List(ctx, store.ListQuery{Owner: owner, OmitRevoked: true})
	if err != nil {
		return nil, err
	}
	sessions = slices.DeleteFunc(sessions, func(session *store.Session) bool {
		return !session.Active
	})

	// If the store lists sessions in the order in which they arrived, reversing that order puts
	// the newer one first even when two were issued at the same time.
	slices.Reverse(sessions)
	slices.SortStableFunc(sessions, func(a, b *store.Session) int {
		return b.IssuedAt.Compare(a.IssuedAt)
	})
	return sessions, nil
}

func (s *Sessions) copyWithLiveness(record *store.Record, at time.Time) *store.Session {
	session := Copy(record)
	session.Active = s.isLive(record, at)
	return session
}

// checkedOwner returns the Owner for an identity's id. It refuses an id that no session can have,
// such as an empty one, so that the caller's mistake does not look like success.
func checkedOwner(identityID string) (store.Owner, error) {
	identity := store.Identity{ID: identityID}
	if _, err := identity.Checked(); err != nil {
		return store.Owner{}, fmt.Errorf("sessiongate: %w", err)
	}
	return store.OwnerOf(identityID), nil
}
