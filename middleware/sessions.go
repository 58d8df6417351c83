package middleware

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Sessions returns an identity's live sessions, newest first.
func (m *Manager) Sessions(ctx context.Context, identityID string) ([]*store.Session, error) {
	if err := m.backend.ReadOnly; err != nil {
		return nil, err
	}
	return m.sessions.ListLive(ctx, identityID)
}

// Revoke ends a session, whoever it belongs to. It succeeds if the session is already revoked, and
// returns [store.ErrNotFound] if the id is unknown. Like every call that ends sessions, it completes
// even if ctx is cancelled.
//
// It also ends the trust in all of that user's browsers. See [Manager.TrustBrowser].
func (m *Manager) Revoke(ctx context.Context, sessionID uuid.UUID) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	return m.sessions.Revoke(ctx, sessionID)
}

// RevokeAll ends all of an identity's sessions but those in except. It returns how many live
// sessions it has ended. Call it after you have stored a new password, and after you have removed or
// replaced a second factor.
//
// It also ends the identity's pending logins, and the trust in all its browsers. In package login, it
// makes the identity's known browsers unknown, outdates its sent codes, and keeps a check of the old
// password that is under way from leading to a session. For that it writes a note to the store. If the
// store refuses the note, as a full Redis does, RevokeAll logs that and still does the rest.
func (m *Manager) RevokeAll(ctx context.Context, identityID string, except ...uuid.UUID) (int, error) {
	if err := m.backend.ReadOnly; err != nil {
		return 0, err
	}
	return m.sessions.RevokeAll(ctx, identityID, except)
}

// Extend makes a live session expire one lifespan from now. That is [Config.Lifespan], unless the
// session has a [Lifetime] of its own. Extending counts neither as an authentication nor as
// activity. It returns [store.ErrNotFound] if the session is unknown or has ended.
func (m *Manager) Extend(ctx context.Context, sessionID uuid.UUID) (*store.Session, error) {
	if err := m.backend.ReadOnly; err != nil {
		return nil, err
	}
	return m.sessions.Extend(ctx, sessionID)
}

// UpdateIdentity replaces the identity in all of its sessions. If the identity's state is not active,
// the sessions are revoked as by [Manager.RevokeAll], and making it active again does not bring them back.
func (m *Manager) UpdateIdentity(ctx context.Context, id store.Identity) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	return m.sessions.UpdateIdentity(ctx, id)
}

// Import stores a session that another system issued, under that system's token. The session keeps
// its level and its times, but its idle time starts now. [Config.MaxSessions] is not applied. A
// session that is not active is stored as revoked.
//
// If the session's id is already known, or if the session has expired, Import changes nothing and
// returns nil. So an import is safe to repeat. If the token belongs to another session, it returns
// [store.ErrConflict].
func (m *Manager) Import(ctx context.Context, token string, s *store.Session) error {
	if err := m.backend.ReadOnly; err != nil {
		return err
	}
	return m.sessions.Import(ctx, token, s)
}
