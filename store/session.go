// Package store holds the session model, its rules, and the [Store] interface.
// It does no I/O, reads no clock, and of sessiongate imports only internal/reserved.
//
// Applications use [Session], [Identity], [Method] and [AAL]. [Store], [Record]
// and [Change] matter only to those who write a store.
package store

import (
	"encoding/json"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// Session is one signed-in client. It marshals to and from Ory's session JSON.
type Session struct {
	ID              uuid.UUID
	Active          bool
	AAL             AAL
	IssuedAt        time.Time
	AuthenticatedAt time.Time // moved by authentication alone
	ExpiresAt       time.Time
	Methods         []Method // oldest first
	Identity        Identity
	Devices         []Device // oldest first
	Extra           Extra
}

// Identity is the user whom a session belongs to.
type Identity struct {
	// ID is non-empty UTF-8 with no control characters or outer spaces.
	ID string
	// State is "active" or empty for a user who may sign in.
	State string
	// Traits is any valid JSON, or empty.
	Traits json.RawMessage
	// SchemaID and SchemaURL name the traits' schema for Ory's clients.
	SchemaID, SchemaURL string
	// Extra holds "metadata_public", "verifiable_addresses" and the like.
	Extra Extra
}

// Kratos's names for methods.
const (
	MethodPassword     = "password"
	MethodTOTP         = "totp"
	MethodLookupSecret = "lookup_secret" // a recovery code that was handed out in advance
	MethodWebAuthn     = "webauthn"      // a security key, as a second factor
	MethodPasskey      = "passkey"
	MethodOIDC         = "oidc"
	MethodCode         = "code" // a one-time code that was sent to the user
)

// Method is one completed authentication step.
type Method struct {
	// Name is [MethodPassword], one of the names beside it, or a name of your own.
	Name string
	// AAL is the method's level. Zero takes it from the name: see [Method.Level].
	AAL AAL
	// CompletedAt is when the user completed it. On login, zero means now.
	CompletedAt time.Time
	// Provider and Organization say who vouched for an oidc or saml login.
	Provider, Organization string
	Extra                  Extra
}

// Device is a client on which a session authenticated.
type Device struct {
	ID        uuid.UUID
	IPAddress string
	UserAgent string
	Location  string
	Extra     Extra
}

// Extra is the text of a JSON object, or empty. It holds the members of Ory's
// JSON that have no field here, so that they survive a round trip. An identity's
// "credentials" and "metadata_admin" are never kept. In a session, the member
// "sessiongate" is reserved: a store must keep it, and applications should ignore it.
type Extra string

// DeviceBound reports whether the session's cookie works only on the device that signed in.
// Ory's JSON has no such member, so the answer does not survive a trip through JSON.
func (s *Session) DeviceBound() bool { return reserved.IsBound(string(s.Extra)) }

// Clone returns a copy that shares no memory that can be changed.
func (s *Session) Clone() *Session {
	// Most requests make a copy, so the usual session and its lists share one allocation.
	c := &struct {
		Session
		methods [2]Method
		devices [1]Device
	}{Session: *s}
	c.Methods, c.Devices = cloneInto(c.methods[:0], s.Methods), cloneInto(c.devices[:0], s.Devices)
	if traits := s.Identity.Traits; traits != nil {
		c.Identity.Traits = make([]byte, len(traits))
		copy(c.Identity.Traits, traits)
	}
	return &c.Session
}

func cloneInto[T any](room, list []T) []T {
	if list == nil {
		return nil
	}
	return append(room, list...)
}
