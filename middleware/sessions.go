package middleware

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Sessions returns an identity's live sessions, newest first.
func (m *Manager) Sessions(ctx context.Context, identityID string) ([]*store.Session, error) {
	return m.sessions.ListLive(ctx, identityID)
}

// Revoke ends a session. It succeeds for one that is already revoked, and returns
// [store.ErrNotFound] for one that it cannot find. Like every call that ends sessions,
// it completes even if ctx is cancelled.
func (m *Manager) Revoke(ctx context.Context, sessionID uuid.UUID) error {
	return m.sessions.Revoke(ctx, sessionID)
}

// RevokeAll ends all of an identity's sessions but those in except, and returns how
// many were live.
func (m *Manager) RevokeAll(ctx context.Context, identityID string, except ...uuid.UUID) (int, error) {
	return m.sessions.RevokeAll(ctx, identityID, except)
}

// Extend sets a live session's expiry to [Config.Lifespan] from now, or to its own
// [Lifetime]. That is neither authentication nor activity. It returns [store.ErrNotFound]
// if the session is unknown or has ended.
func (m *Manager) Extend(ctx context.Context, sessionID uuid.UUID) (*store.Session, error) {
	return m.sessions.Extend(ctx, sessionID)
}

// UpdateIdentity replaces the identity in all of its sessions. A state other than
// active revokes them for good.
func (m *Manager) UpdateIdentity(ctx context.Context, id store.Identity) error {
	return m.sessions.UpdateIdentity(ctx, id)
}

// Import stores a session that another system issued, under that system's token. The
// session keeps the level and times that it states, its idle time starts now, and
// [Config.MaxSessions] is not applied. An inactive one is stored as revoked.
//
// Importing a known id, or an expired session, changes nothing and returns nil, so an
// import is safe to repeat. A token that belongs to another session is [store.ErrConflict].
func (m *Manager) Import(ctx context.Context, token string, s *store.Session) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	return m.sessions.Import(ctx, token, s)
}
