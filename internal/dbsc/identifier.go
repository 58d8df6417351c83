package dbsc

import (
	"encoding/base64"
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// base64url is the encoding of identifiers, stored keys, and the parts of a JWT.
var base64url = base64.RawURLEncoding.Strict()

const (
	ownerSize      = len(store.Owner{})
	identifierSize = ownerSize + len(uuid.UUID{}) // before encoding
)

// identifierOf returns the text by which a browser names a session when it asks for a refresh,
// since that request may come without cookies.
//
// An identifier is not a credential. It is not sealed, because it must stay valid for the whole
// life of the session, while the secrets may be rotated.
func identifierOf(ref lifecycle.SessionRef) string {
	return base64url.EncodeToString(slices.Concat(ref.Owner[:], ref.ID[:]))
}

// parseIdentifier reverses identifierOf, and reports whether text is well-formed.
func parseIdentifier(text string) (lifecycle.SessionRef, bool) {
	if len(text) != base64url.EncodedLen(identifierSize) {
		return lifecycle.SessionRef{}, false
	}

	// The decoder skips newlines, so the length has to be checked again.
	raw, err := base64url.DecodeString(text)
	if err != nil || len(raw) != identifierSize {
		return lifecycle.SessionRef{}, false
	}

	ref := lifecycle.SessionRef{
		Owner: store.Owner(raw[:ownerSize]),
		ID:    uuid.UUID(raw[ownerSize:]),
	}

	// In a query to a store, a zero field would match anything.
	if ref.Owner == (store.Owner{}) || ref.ID == uuid.Nil {
		return lifecycle.SessionRef{}, false
	}
	return ref, true
}
