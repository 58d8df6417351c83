package middleware

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// EventKind says what an [Event] reports. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventLogin   EventKind = "login"
	EventStepUp  EventKind = "step_up" // a reauthentication that raised the level
	EventRefresh EventKind = "refresh" // one that did not
	EventLogout  EventKind = "logout"
	EventRevoke  EventKind = "revoke"  // one for each live session ended
	EventRefusal EventKind = "refusal" // one for each Refusal, those from Check too
	// EventLoginFailure is from package login. Its Reason is "wrong" or "throttled".
	EventLoginFailure EventKind = "login_failure"
)

// The reasons for an [EventRevoke].
const (
	ReasonRequested        = "requested"         // Revoke or RevokeAll
	ReasonReplaced         = "replaced"          // a Login in the same browser
	ReasonLimit            = "limit"             // MaxSessions
	ReasonIdentityInactive = "identity_inactive" // UpdateIdentity
)

// Event is something that happened to a session or a request, for audit logs and
// metrics. It never holds a token.
type Event struct {
	Kind EventKind
	// SessionID and IdentityID are zero for a refusal without a live session, and for a failed password.
	SessionID  uuid.UUID
	IdentityID string
	// AAL is the session's level after a login, step-up or refresh, or at a refusal.
	AAL store.AAL
	// Method names the method of a login, step-up, refresh or login failure.
	Method string
	// Reason is a Reason constant for a revoke, and [Refusal.ID] for a refusal. It has
	// few values, so it suits a metric's label.
	Reason string
	// Cause is the [*Refusal] of a refusal, and otherwise nil.
	Cause error
}

// listener is nil without OnEvent, which spares the reads that only events need.
func (c *Config) listener() func(context.Context, lifecycle.Event) {
	if c.OnEvent == nil {
		return nil
	}
	return func(ctx context.Context, e lifecycle.Event) {
		// An audit write should not fail because the client has gone.
		c.OnEvent(context.WithoutCancel(ctx), Event{EventKind(e.Kind), e.SessionID, e.IdentityID, e.AAL, e.Method, e.Reason, e.Cause})
	}
}
