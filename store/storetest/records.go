package storetest

import (
	"crypto/rand"
	"encoding/json"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// newToken returns the key of a random token. A zero owner stands for a token from another system.
func newToken(owner store.Owner) store.TokenKey {
	key := store.TokenKey{Owner: owner}
	_, _ = rand.Read(key.Hash[:]) // It never fails.
	return key
}

// newRecord returns a record that is live for an hour. Its fields are filled in, some with awkward
// values, so that a test notices a store that drops or alters one.
func newRecord(identityID string) *store.Record {
	now := time.Now().UTC()
	end := now.Add(time.Hour)

	firstFactor := store.Method{
		Name:         "oidc",
		AAL:          store.AAL1,
		CompletedAt:  now,
		Provider:     "p",
		Organization: "o",
		Extra:        `{"acr":"1"}`,
	}
	device := store.Device{
		ID:        uuid.New(),
		IPAddress: "192.0.2.1",
		UserAgent: "agent",
		Location:  "Kraków",
		Extra:     `{"a":1}`,
	}
	identity := store.Identity{
		ID:        identityID,
		State:     "active",
		SchemaID:  "default",
		SchemaURL: "https://example.org/schema",
		Traits:    json.RawMessage(`{"name":"名前 <b>","n":9007199254740993}`),
		Extra:     `{"organization_id":null}`,
	}

	return &store.Record{
		Token:      newToken(store.OwnerOf(identityID)),
		LastActive: now,
		LiveUntil:  end,
		KeepUntil:  end,
		Session: store.Session{
			ID:              uuid.New(),
			Active:          true,
			AAL:             store.AAL2,
			IssuedAt:        now,
			AuthenticatedAt: now.In(time.FixedZone("", 2*60*60)),
			ExpiresAt:       end,
			Methods:         []store.Method{firstFactor, {Name: "totp"}},
			Devices:         []store.Device{device},
			Identity:        identity,
			Extra:           `{"tokenized":"x"}`,
		},
	}
}

// newIdleRecord returns a record that is no longer live, although it has not been revoked.
func newIdleRecord(identityID string) *store.Record {
	r := newRecord(identityID)
	r.LiveUntil = time.Now().Add(-time.Second)
	return r
}

func ownerOf(r *store.Record) store.Owner {
	return store.OwnerOf(r.Session.Identity.ID)
}

func holderOf(r *store.Record) store.Holder {
	return store.Holder{Owner: ownerOf(r), Session: r.Session.ID}
}
