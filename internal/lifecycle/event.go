package lifecycle

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Event is middleware.Event, which documents the fields and their values.
type Event struct {
	Kind       string
	SessionID  uuid.UUID
	IdentityID string
	AAL        store.AAL
	Method     string
	Reason     string
	Cause      error
}

// The ways in which a session ends.
var (
	loggedOut        = Event{Kind: "logout"}
	revokedOnRequest = Event{Kind: "revoke", Reason: "requested"}
	revokedByLogin   = Event{Kind: "revoke", Reason: "replaced"}
	revokedOverLimit = Event{Kind: "revoke", Reason: "limit"}
	revokedInactive  = Event{Kind: "revoke", Reason: "identity_inactive"}
)

// Report tells Config.OnEvent, if there is one.
func (s *Sessions) Report(ctx context.Context, event Event) {
	if s.cfg.OnEvent != nil {
		s.cfg.OnEvent(ctx, event)
	}
}

func (s *Sessions) reportEnded(ctx context.Context, how Event, identityID string, ids []uuid.UUID) {
	for _, id := range ids {
		how.SessionID, how.IdentityID = id, identityID
		s.Report(ctx, how)
	}
}

func authenticated(kind string, session *store.Session, method store.Method) Event {
	return Event{Kind: kind, SessionID: session.ID, IdentityID: session.Identity.ID, AAL: session.AAL, Method: method.Name}
}
