package e2e

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/store"
)

// memoryKeys is a recipes.KeyStore that has a user for any id but "nobody".
type memoryKeys struct {
	mu   sync.Mutex
	keys map[string][]webauthn.Credential

	// failing is the name of a method that is to fail, as if the database were down.
	failing string
}

var errNoKeyDatabase = errors.New("the database of keys is down")

func (m *memoryKeys) setFailing(method string) {
	m.mu.Lock()
	defer m.mu.Unlock()

	m.failing = method
}

func (m *memoryKeys) of(identityID string) []webauthn.Credential {
	m.mu.Lock()
	defer m.mu.Unlock()

	return slices.Clone(m.keys[identityID])
}

func (m *memoryKeys) Find(_ context.Context, identityID string) (recipes.KeyOwner, error) {
	m.mu.Lock()
	defer m.mu.Unlock()

	switch {
	case m.failing == "Find":
		return recipes.KeyOwner{}, errNoKeyDatabase
	case identityID == "nobody":
		return recipes.KeyOwner{}, recipes.ErrNoSuchUser
	}

	return recipes.KeyOwner{
		Identity:   store.Identity{ID: identityID},
		Identifier: identityID,
		Keys:       slices.Clone(m.keys[identityID]),
	}, nil
}

func (m *memoryKeys) Add(_ context.Context, identityID string, key webauthn.Credential) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	for _, keys := range m.keys {
		if slices.ContainsFunc(keys, hasKeyID(key.ID)) {
			return errors.New("that key has been added before")
		}
	}

	m.keys[identityID] = append(m.keys[identityID], key)
	return nil
}

func (m *memoryKeys) RecordUse(_ context.Context, identityID string, key webauthn.Credential) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	if m.failing == "RecordUse" {
		return errNoKeyDatabase
	}

	if i := slices.IndexFunc(m.keys[identityID], hasKeyID(key.ID)); i >= 0 {
		stored := &m.keys[identityID][i].Authenticator
		stored.SignCount = max(stored.SignCount, key.Authenticator.SignCount)
		stored.CloneWarning = stored.CloneWarning || key.Authenticator.CloneWarning
	}
	return nil
}

func (m *memoryKeys) Remove(_ context.Context, identityID string, keyID []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()

	m.keys[identityID] = slices.DeleteFunc(m.keys[identityID], hasKeyID(keyID))
	return nil
}

func hasKeyID(id []byte) func(webauthn.Credential) bool {
	return func(key webauthn.Credential) bool { return bytes.Equal(key.ID, id) }
}
