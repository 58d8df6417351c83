package store

import (
	"crypto/sha256"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// The reasons why a session is not live.
var (
	ErrRevoked          = errors.New("the session was revoked")
	ErrExpired          = errors.New("the session has expired")
	ErrIdle             = errors.New("the session was idle for too long")
	ErrIdentityInactive = errors.New("the identity is not active")
)

// Owner names the group of all sessions of one identity.
type Owner [16]byte

// OwnerOf returns the first 128 bits of the SHA-256 of an identity's id.
func OwnerOf(identityID string) Owner {
	sum := sha256.Sum256([]byte(identityID))
	return Owner(sum[:16])
}

// TokenKey is all that a store learns of a token.
type TokenKey struct {
	// Owner is read from the token. It is zero for a token that another system issued.
	Owner Owner
	// Hash is the token's SHA-256.
	Hash [32]byte
}

// Record is a session as it is stored. A record that a store was given or has
// returned may be shared, so nobody changes it.
type Record struct {
	// Session.Active is false once the session has been revoked.
	Session Session
	// Token is the session's current token.
	Token TokenKey
	// LastActive is the last activity that was written down.
	LastActive time.Time
	// LiveUntil is what [Record.Deadline] gave at the last write. It lets a store
	// count live sessions without knowing the rules. In a revoked record it means nothing.
	LiveUntil time.Time
	// KeepUntil is when the store forgets the record, revoked or not.
	KeepUntil time.Time
	// Revision is set by the store and differs after every write to the record.
	Revision uint64
	// Cached is set by the store if the record may lack a [Change.Quiet] write.
	Cached bool
}

// Deadline returns when the session ends unless it is used or extended. An
// idleTimeout of zero means none. A session with a lifetime of its own follows that instead.
func (r *Record) Deadline(idleTimeout time.Duration) time.Time {
	idleTimeout = reserved.LifetimeIn(string(r.Session.Extra), reserved.Lifetime{IdleTimeout: idleTimeout}).IdleTimeout
	if idleTimeout > 0 {
		if idleAt := r.LastActive.Add(idleTimeout); idleAt.Before(r.Session.ExpiresAt) {
			return idleAt
		}
	}
	return r.Session.ExpiresAt
}

// Ended returns nil if the session is live at now, and otherwise
// [ErrIdentityInactive], [ErrRevoked], [ErrExpired] or [ErrIdle].
func (r *Record) Ended(now time.Time, idleTimeout time.Duration) error {
	switch {
	case !r.Session.Identity.IsActive():
		return ErrIdentityInactive
	case !r.Session.Active:
		return ErrRevoked
	case !now.Before(r.Session.ExpiresAt):
		return ErrExpired
	case !now.Before(r.Deadline(idleTimeout)):
		return ErrIdle
	}
	return nil
}
