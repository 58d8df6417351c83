package middleware

import (
	"context"
	"crypto/rand"

	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Ping returns nil if sessions can be checked right now. It is meant for a readiness probe. It looks up
// a token that does not exist, so it works with any store and no cache can answer it. It writes
// nothing and causes no [Event]. In front of Kratos, it also asks whether Kratos is ready.
//
// If the store fails, that is logged, and the error matches [ErrStoreUnavailable]. If ctx ends first,
// the error is the context's.
func (m *Manager) Ping(ctx context.Context) error {
	tok, key := token.New(store.OwnerOf(rand.Text()))
	credential := m.backend.Token(tok, key)

	if _, err := credential.Sessions.SessionIDOf(ctx, credential.Key); err != nil {
		return err
	}

	if m.backend.CheckReady == nil {
		return nil
	}
	return m.backend.CheckReady(ctx)
}
