package lifecycle

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Event has the fields of middleware.Event, which documents them and their values.
type Event struct {
	Kind       string
	SessionID  uuid.UUID
	IdentityID string
	AAL        store.AAL
	Method     string
	Reason     string
	Cause      error
}

// These are the kinds of event that an authentication causes.
const (
	eventLogin   = "login"
	eventStepUp  = "step_up"
	eventRefresh = "refresh"
)

// These are the ways in which a session ends. [Sessions.reportEnded] fills in which session it was.
var (
	loggedOut        = Event{Kind: "logout"}
	revokedOnRequest = Event{Kind: "revoke", Reason: "requested"}
	revokedByLogin   = Event{Kind: "revoke", Reason: "replaced"}
	revokedOverLimit = Event{Kind: "revoke", Reason: "limit"}
	revokedInactive  = Event{Kind: "revoke", Reason: "identity_inactive"}
)

// Report passes an event to Config.OnEvent, if that is set.
func (s *Sessions) Report(ctx context.Context, event Event) {
	if s.cfg.OnEvent != nil {
		s.cfg.OnEvent(ctx, event)
	}
}

// reportEnded reports one event for each of an identity's sessions that has ended in the same way.
func (s *Sessions) reportEnded(ctx context.Context, how Event, identityID string, sessionIDs []uuid.UUID) {
	for _, id := range sessionIDs {
		event := how
		event.SessionID = id
		event.IdentityID = identityID
		s.Report(ctx, event)
	}
}

func authenticationEvent(kind string, session *store.Session, method store.Method) Event {
	return Event{
		Kind:       kind,
		SessionID:  session.ID,
		IdentityID: session.Identity.ID,
		AAL:        session.AAL,
		Method:     method.Name,
	}
}
