package store

import (
	"crypto/sha256"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// These errors are the reasons why a session is not live.
var (
	ErrRevoked          = errors.New("the session was revoked")
	ErrExpired          = errors.New("the session has expired")
	ErrIdle             = errors.New("the session was idle for too long")
	ErrIdentityInactive = errors.New("the identity is not active")
)

// An Owner is the name under which a store groups all the sessions of one identity.
type Owner [16]byte

// OwnerOf returns the Owner of an identity's sessions: the first 128 bits of the SHA-256 hash of
// the identity's id.
func OwnerOf(identityID string) Owner {
	sum := sha256.Sum256([]byte(identityID))
	return Owner(sum[:16])
}

// A TokenKey is the key under which a store finds a token's session. The store never sees the
// token itself, so a copy of the store's data lets nobody in.
type TokenKey struct {
	// Owner is read from the token. It is zero for a token that another system issued.
	Owner Owner

	// Hash is the SHA-256 hash of the token.
	Hash [32]byte
}

// A Record is a session as it is stored. Nobody may change a record that a store has been given
// or has returned, because it may be shared with other goroutines.
type Record struct {
	// Session is the session itself. Its Active field is false once it has been revoked.
	Session Session

	// Token is the key of the session's current token.
	Token TokenKey

	// LastActive is the time of the last activity that was written to the store.
	LastActive time.Time

	// LiveUntil is what [Record.Deadline] returned at the last write. It lets a store count live
	// sessions without knowing the rules. In a revoked record it means nothing.
	LiveUntil time.Time

	// KeepUntil is when the store forgets the record, whether it is revoked or not.
	KeepUntil time.Time

	// Revision is set by the store, and differs after every write to the record.
	Revision uint64

	// Cached is set by the store if the record came from a cache, and so may lack a write that
	// was made with [Change.Quiet].
	Cached bool
}

// Deadline returns when the session will end unless it is used or extended. An idleTimeout of
// zero means that there is none. A session that has a lifetime of its own follows the idle
// timeout of that lifetime instead.
func (r *Record) Deadline(idleTimeout time.Duration) time.Time {
	usual := reserved.Lifetime{IdleTimeout: idleTimeout}
	lifetime := reserved.LifetimeIn(string(r.Session.Extra), usual)
	if lifetime.IdleTimeout <= 0 {
		return r.Session.ExpiresAt
	}

	idleAt := r.LastActive.Add(lifetime.IdleTimeout)
	if idleAt.Before(r.Session.ExpiresAt) {
		return idleAt
	}
	return r.Session.ExpiresAt
}

// Ended returns nil if the session is live at now. Otherwise it returns the reason:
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
