package recipes

import (
	"context"
	"errors"

	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/store"
)

// A KeyStore is your database of users and their passkeys.
type KeyStore interface {
	// Find returns a user with all their keys, or [ErrNoSuchUser]. At a sign-in the client has chosen
	// identityID, so it may be empty, or hold bytes that your database would refuse. That is no user either.
	Find(ctx context.Context, identityID string) (KeyOwner, error)

	// Add stores a new key. It must fail if any user already has a key with that id.
	Add(ctx context.Context, identityID string, key webauthn.Credential) error

	// RecordUse stores a key's counter and its clone warning. Calls may overlap, so it must never lower
	// the counter, clear the warning, or bring back a key that has been removed.
	RecordUse(ctx context.Context, identityID string, key webauthn.Credential) error

	// Remove deletes one of the user's keys. It is no error if the user has no such key.
	Remove(ctx context.Context, identityID string, keyID []byte) error
}

// ErrNoSuchUser is what [KeyStore.Find] returns for an id that is nobody's.
var ErrNoSuchUser = errors.New("there is no such user")

// A KeyOwner is a user as go-webauthn needs one.
type KeyOwner struct {
	// Identity is what a session of this user holds. Its ID is stored on the user's keys, so it must
	// have at most 64 bytes, and should not be a name or an address.
	Identity store.Identity

	// Identifier is the name that the user signs in with.
	Identifier string

	Keys []webauthn.Credential
}

// WebAuthnID returns the handle by which a passkey names its user.
func (o KeyOwner) WebAuthnID() []byte {
	return []byte(o.Identity.ID)
}

// WebAuthnName returns the name under which a browser lists the passkey.
func (o KeyOwner) WebAuthnName() string {
	return o.Identifier
}

// WebAuthnDisplayName returns the same name as WebAuthnName.
func (o KeyOwner) WebAuthnDisplayName() string {
	return o.Identifier
}

// WebAuthnCredentials returns the user's keys.
func (o KeyOwner) WebAuthnCredentials() []webauthn.Credential {
	return o.Keys
}
