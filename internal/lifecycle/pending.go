package lifecycle

import (
	"time"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// A pending session is a login that still waits for its second factor.
//
// It is stored as an active session that has already expired, with its real deadline in the reserved
// member. So every release, and every part of this one that knows nothing of pending sessions, takes
// it for no session. RevokeAll ends it all the same.

// expiredBy is how far in the past a pending session's ExpiresAt lies. It must have passed even for an
// instance whose clock is behind.
const expiredBy = 24 * time.Hour

// IsPending reports whether a record is a login that waits, or has waited, for its second factor.
func IsPending(record *store.Record) bool {
	_, isPending := reserved.PendingUntil(string(record.Session.Extra))
	return isPending
}

// ExpiresAt returns when a session expires. For a pending one, that is when the wait ends.
func ExpiresAt(record *store.Record) time.Time {
	if deadline, isPending := reserved.PendingUntil(string(record.Session.Extra)); isPending {
		return deadline
	}
	return record.Session.ExpiresAt
}

// awaitsSecondFactor reports whether a record is a pending session that can still be completed.
func awaitsSecondFactor(record *store.Record, now time.Time) bool {
	deadline, isPending := reserved.PendingUntil(string(record.Session.Extra))
	return isPending && record.Session.Active && record.Session.Identity.IsActive() && now.Before(deadline)
}

// makePending turns a session that has just authenticated into one that waits until deadline.
func makePending(record *store.Record, deadline time.Time) {
	session := &record.Session
	session.Extra = store.Extra(reserved.WithPending(string(session.Extra), deadline))
	session.ExpiresAt = session.IssuedAt.Add(-expiredBy)
}

// completePending turns a pending session that has just reached aal2 into an ordinary one. It counts
// as issued now, because only now is the user signed in.
func completePending(record *store.Record) {
	session := &record.Session
	session.Extra = store.Extra(reserved.WithoutPending(string(session.Extra)))
	session.IssuedAt = session.AuthenticatedAt
}

// JustSignedIn reports whether the last method of a live session is the one that signed its user in.
func JustSignedIn(record *store.Record) bool {
	return !IsPending(record) && record.Session.AuthenticatedAt.Equal(record.Session.IssuedAt)
}
