package middleware

import (
	"context"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// EventKind says what an [Event] reports. Later releases may add kinds.
type EventKind string

// These are the kinds of event.
const (
	// EventLogin reports a user who has signed in. For a pending login, it is reported once the second
	// factor is complete.
	EventLogin EventKind = "login"

	// EventLoginPending reports a right first factor of a user who has yet to give a second one. See
	// [Config.SecondFactorWithin].
	EventLoginPending EventKind = "login_pending"

	// EventStepUp reports a reauthentication that raised the session's level.
	EventStepUp EventKind = "step_up"

	// EventRefresh reports a reauthentication that left the level as it was.
	EventRefresh EventKind = "refresh"

	// EventLogout reports a session that its own client has ended.
	EventLogout EventKind = "logout"

	// EventRevoke reports a live session that was ended in any other way. There is one event for
	// each session.
	EventRevoke EventKind = "revoke"

	// EventRefusal reports a [Refusal], including one that [Manager.Check] has only returned.
	EventRefusal EventKind = "refusal"

	// EventLoginFailure reports a failed try in package login. Its Reason is "wrong",
	// "throttled" or "locked".
	EventLoginFailure EventKind = "login_failure"
)

// These are the reasons for an [EventRevoke].
const (
	ReasonRequested        = "requested"         // Revoke or RevokeAll was called.
	ReasonReplaced         = "replaced"          // Login was called in the same browser.
	ReasonLimit            = "limit"             // A new session exceeded MaxSessions.
	ReasonIdentityInactive = "identity_inactive" // UpdateIdentity was given an inactive identity.
)

// An Event is something that has happened to a session or a request. Events are meant for audit
// logs and metrics, and never hold a token.
type Event struct {
	Kind EventKind

	// SessionID and IdentityID say whom the event concerns. They are zero if that is not known: for
	// a failed password, for a refused login, and for a refusal of a request whose session is
	// missing or has not been loaded. IdentityID alone is empty if the store failed just after it
	// had revoked the session.
	SessionID  uuid.UUID
	IdentityID string

	// AAL is the session's level after a login, a step-up or a refresh, or at the time of a refusal.
	AAL store.AAL

	// Method names the method of a login, a step-up, a refresh or a login failure.
	Method string

	// Reason is one of the Reason constants for a revoke, and the [Refusal.ID] for a refusal. It
	// has only a few values, so it can be the label of a metric.
	Reason string

	// Cause is the [*Refusal] for a refusal. For all other events it is nil.
	Cause error

	// IPAddress and UserAgent describe the client whose request caused the event. At a revoke, that is
	// whoever asked for it. The address comes from [Config.ClientIP]. Each has at most 512 bytes and no
	// control characters.
	//
	// A method that takes a context, such as [Manager.Revoke], knows the client only if that context comes
	// from a request that has passed [Manager.Load] or a gate. Otherwise both are empty.
	IPAddress, UserAgent string
}

// listener returns the function that passes lifecycle's events on to OnEvent. It returns nil if
// there is no OnEvent, which spares lifecycle the reads that only events need.
func (m *Manager) listener() func(context.Context, lifecycle.Event) {
	if m.cfg.OnEvent == nil {
		return nil
	}

	return func(ctx context.Context, e lifecycle.Event) {
		address, userAgent := m.clientOf(ctx)

		m.cfg.OnEvent(eventContext(ctx), Event{
			Kind:       EventKind(e.Kind),
			SessionID:  e.SessionID,
			IdentityID: e.IdentityID,
			AAL:        e.AAL,
			Method:     e.Method,
			Reason:     e.Reason,
			Cause:      e.Cause,
			IPAddress:  address,
			UserAgent:  userAgent,
		})
	}
}

// eventContext returns the context for an event. It hides the request's session, which may not be the
// one that the event concerns: it is the browser's previous user's at a login, and an administrator's
// at a revoke.
func eventContext(ctx context.Context) context.Context {
	// A write to an audit log should not fail because the client has gone.
	ctx = context.WithoutCancel(ctx)

	return context.WithValue(ctx, stateKey{}, nil)
}
