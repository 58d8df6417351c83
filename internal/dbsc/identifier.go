package dbsc

import (
	"encoding/base64"
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

var encoding = base64.RawURLEncoding.Strict()

// identifierOf returns the name by which a browser asks for a refresh, which may come with no
// cookie. It opens nothing, and it is not sealed, because it must outlast every secret.
func identifierOf(a lifecycle.SessionRef) string {
	return encoding.EncodeToString(slices.Concat(a.Owner[:], a.ID[:]))
}

func parseIdentifier(text string) (a lifecycle.SessionRef, ok bool) {
	if len(text) != encoding.EncodedLen(len(a.Owner)+len(a.ID)) {
		return a, false
	}
	raw, err := encoding.DecodeString(text)
	if err != nil || len(raw) != len(a.Owner)+len(a.ID) {
		return a, false
	}
	a = lifecycle.SessionRef{Owner: store.Owner(raw), ID: uuid.UUID(raw[len(a.Owner):])}
	return a, a.Owner != store.Owner{} && a.ID != uuid.Nil // to a store, zero means "any"
}
