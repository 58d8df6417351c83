// Package store defines sessions, the rules that apply to them, and the [Store] interface through
// which they are kept.
//
// Applications use [Session], [Identity], [Method] and [AAL]. [Store], [Record] and [Change]
// matter only to those who write a store. The packages memstore, redisstore and sqlstore have
// stores that are ready to use.
//
// The package does no I/O and reads no clock. The only package of sessiongate that it imports is
// internal/reserved.
package store

import (
	"encoding/json"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// A Session describes one client, such as a browser, on which a user has signed in. It marshals to
// and from Ory's session JSON.
type Session struct {
	// ID identifies the session. Unlike the session's token, it never changes and is no secret.
	ID uuid.UUID

	// Active is false once the session has been revoked. An active session may still have expired.
	Active bool

	// AAL is the assurance level that the session has reached.
	AAL AAL

	// IssuedAt is when the session began.
	IssuedAt time.Time

	// AuthenticatedAt is when the user last authenticated. Using or extending the session does
	// not change it.
	AuthenticatedAt time.Time

	// ExpiresAt is when the session ends unless it is extended.
	ExpiresAt time.Time

	// Methods lists the authentication steps that the user has completed, oldest first.
	Methods []Method

	// Identity is the user who has signed in.
	Identity Identity

	// Devices lists the clients on which the session has authenticated, oldest first.
	Devices []Device

	// Extra holds the members of the session's JSON that have no field above.
	Extra Extra
}

// An Identity is the user to whom a session belongs.
type Identity struct {
	// ID identifies the user. It must be valid UTF-8 and not empty. It must not contain a control
	// character, or begin or end with a space.
	ID string

	// State is "active" or empty for a user who may sign in.
	State string

	// Traits is what the application wants to know about the user, such as an e-mail address. It
	// is any valid JSON, or empty.
	Traits json.RawMessage

	// SchemaID and SchemaURL name the schema of the traits for Ory's clients.
	SchemaID, SchemaURL string

	// Extra holds the members of the identity's JSON that have no field above, such as
	// "metadata_public" and "verifiable_addresses".
	Extra Extra
}

// These are the names that Ory Kratos gives to authentication methods, for use in [Method.Name].
const (
	MethodPassword     = "password"
	MethodTOTP         = "totp"          // a code from an authenticator app
	MethodLookupSecret = "lookup_secret" // a recovery code that was handed out in advance
	MethodWebAuthn     = "webauthn"      // a security key, as a second factor
	MethodPasskey      = "passkey"
	MethodOIDC         = "oidc" // a login at an OpenID Connect provider
	MethodCode         = "code" // a one-time code that was sent to the user
)

// A Method is one authentication step that a user has completed, such as entering a password.
type Method struct {
	// Name is [MethodPassword], one of the constants beside it, or a name of your own.
	Name string

	// AAL is the method's assurance level. If it is zero, [Method.Level] derives it from Name.
	AAL AAL

	// CompletedAt is when the user completed the step. In a login, the zero time means now.
	CompletedAt time.Time

	// Provider and Organization say who vouched for the user in an oidc or saml login.
	Provider, Organization string

	// Extra holds the members of the method's JSON that have no field above.
	Extra Extra
}

// A Device describes a client on which a session has authenticated.
type Device struct {
	// ID identifies this entry.
	ID uuid.UUID

	// IPAddress is the address from which the client connected.
	IPAddress string

	// UserAgent is the User-Agent header that the client sent.
	UserAgent string

	// Location says where the client was, if that is known.
	Location string

	// Extra holds the members of the device's JSON that have no field above.
	Extra Extra
}

// Extra is the text of a JSON object, or empty. It holds the members of Ory's JSON that have no
// field in this package, so that they survive a round trip. The members "credentials" and
// "metadata_admin" of an identity are never kept.
//
// In a session, the member "sessiongate" is reserved. A store must keep it, and applications
// should ignore it.
type Extra string

// DeviceBound reports whether the session's cookie works only on the device that signed in.
// Ory's JSON has no member for this, so the answer does not survive a round trip through JSON.
func (s *Session) DeviceBound() bool {
	return reserved.IsBound(string(s.Extra))
}

// Clone returns a deep copy of the session. Changing the copy does not affect the original.
func (s *Session) Clone() *Session {
	// Most requests make a copy. So that the usual session and its two lists take only one
	// allocation, room for short lists is allocated together with the session.
	clone := &struct {
		Session
		methods [2]Method
		devices [1]Device
	}{Session: *s}
	clone.Methods = cloneInto(clone.methods[:0], s.Methods)
	clone.Devices = cloneInto(clone.devices[:0], s.Devices)

	if s.Identity.Traits != nil {
		traits := make([]byte, len(s.Identity.Traits))
		copy(traits, s.Identity.Traits)
		clone.Identity.Traits = traits
	}
	return &clone.Session
}

// cloneInto returns a copy of list, which uses the memory of room if it fits there. The copy of a
// nil list is nil.
func cloneInto[T any](room, list []T) []T {
	if list == nil {
		return nil
	}
	return append(room, list...)
}
