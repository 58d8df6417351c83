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
	eventLogin        = "login"
	eventLoginPending = "login_pending"
	eventStepUp       = "step_up"
	eventRefresh      = "refresh"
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

// A SecondFactorFunc is told of a user who has just completed a method of level aal2 or higher.
type SecondFactorFunc func(ctx context.Context, identityID string)

// AfterSecondFactor sets the function that is called whenever that happens, whichever page has checked
// the method. It replaces any earlier function.
func (s *Sessions) AfterSecondFactor(fn SecondFactorFunc) {
	s.afterSecondFactor.Store(&fn)
}

// reportAuthentication reports a method that has been added to a session, as an event of that kind.
func (s *Sessions) reportAuthentication(ctx context.Context, kind string, session *store.Session, method store.Method) {
	if fn := s.afterSecondFactor.Load(); fn != nil && method.Level() >= store.AAL2 {
		(*fn)(ctx, session.Identity.ID)
	}

	s.Report(ctx, Event{
		Kind:       kind,
		SessionID:  session.ID,
		IdentityID: session.Identity.ID,
		AAL:        session.AAL,
		Method:     method.Name,
	})
}
