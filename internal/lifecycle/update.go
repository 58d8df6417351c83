package lifecycle

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Extend makes a live session expire one lifespan from now, and returns a copy of it.
func (s *Sessions) Extend(ctx context.Context, id uuid.UUID) (*store.Session, error) {
	record, err := s.rewrite(ctx, store.Query{ID: id}, announced, func(record *store.Record, at time.Time) error {
		record.Session.ExpiresAt = at.Add(s.LifetimeOf(record).Lifespan)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return Copy(record), nil
}

// UpdateIdentity replaces the identity in all of its sessions. If the identity is not active, it
// also revokes them.
func (s *Sessions) UpdateIdentity(ctx context.Context, id store.Identity) error {
	id, err := id.Checked()
	if err != nil {
		return fmt.Errorf("sessiongate: %w", err)
	}

	change := store.Change{Owner: store.OwnerOf(id.ID), Identity: &id}
	if id.IsActive() {
		_, err := s.apply(ctx, change)
		return err
	}

	change.RevokeAll = true
	result, err := s.applyRevokeAll(ctx, change)
	s.reportEnded(ctx, revokedInactive, id.ID, result.Revoked)
	return err
}
