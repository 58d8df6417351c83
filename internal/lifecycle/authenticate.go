package lifecycle

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Authentication describes a method that a user has just completed, and the client that they used.
type Authentication struct {
	Method    store.Method
	IPAddress string
	UserAgent string

	// Lifetime, if set, chooses the session's lifetime. It is called only for a valid identity.
	Lifetime func(store.Identity) reserved.Lifetime

	// Confirm, if set, returns an error if the method should no longer count, as when the password
	// has just been changed. It is called after the session has been written, and before anything
	// else follows from that. If it fails, the session is revoked, and its error is returned.
	Confirm func() error
}

func (a Authentication) confirm() error {
	if a.Confirm == nil {
		return nil
	}
	return a.Confirm()
}

// chooseLifetime gives the session the lifetime that auth chooses, if it chooses one.
func (s *Sessions) chooseLifetime(session *store.Session, auth Authentication) error {
	if auth.Lifetime == nil {
		return nil
	}

	chosen := auth.Lifetime(session.Clone().Identity)
	if chosen.Lifespan < 0 || chosen.IdleTimeout < 0 {
		return errors.New("Config.Lifetime returned a negative duration")
	}
	chosen.Lifespan = cmp.Or(chosen.Lifespan, s.cfg.Usual.Lifespan)

	// The usual lifetime is not stored, so that the session follows later changes to the Config.
	if chosen != s.cfg.Usual {
		session.Extra = store.Extra(chosen.Into(string(session.Extra)))
	}
	return nil
}

// A Grant is a session that has just authenticated, together with its new token.
type Grant struct {
	Record *store.Record
	Token  string
}

// authenticate makes every change to record that follows from a completed method, and returns the
// session's new token.
func (s *Sessions) authenticate(record *store.Record, auth Authentication, at time.Time) (string, error) {
	session := &record.Session
	if err := session.Authenticate(auth.Method, at); err != nil {
		return "", fmt.Errorf("sessiongate: %w", err)
	}

	session.Devices = withDevice(session.Devices, auth)
	record.LastActive = at

	// Only reaching aal2 completes a pending session, and nothing else gives it more time.
	if IsPending(record) && session.AAL >= store.AAL2 {
		completePending(record)
	}
	if !IsPending(record) {
		session.ExpiresAt = at.Add(s.LifetimeOf(record).Lifespan)
	}

	tok, key := token.New(ownerOf(record))
	record.Token = key
	return tok, nil
}
