package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// SessionRef leads to a session whatever becomes of its token.
type SessionRef struct {
	Owner store.Owner
	ID    uuid.UUID
}

// RefOf returns a record's address.
func RefOf(record *store.Record) SessionRef {
	return SessionRef{store.OwnerOf(record.Session.Identity.ID), record.Session.ID}
}

func (a SessionRef) query() store.Query { return store.Query{ID: a.ID, Owner: a.Owner} }

// TokensOf returns the tokens of those of the sessions that are live. It is for tidying up, so
// it stops at a failure and reports none.
func (s *Sessions) TokensOf(ctx context.Context, ids []uuid.UUID) (tokens []store.TokenKey) {
	for _, id := range ids {
		record, err := s.read(ctx, store.Query{ID: id})
		if err == nil && record.Ended(now(), s.cfg.Usual.IdleTimeout) == nil {
			tokens = append(tokens, record.Token)
		} else if errors.Is(err, ErrUnavailable) {
			break
		}
	}
	return tokens
}

// ErrAlreadyBound is Bind's answer for a session that has a key.
var ErrAlreadyBound = errors.New("the session is already bound to a device")

// Bind gives a live session its device's key, once and for good. Without such a session it
// returns [store.ErrNotFound].
func (s *Sessions) Bind(ctx context.Context, a SessionRef, key string) error {
	_, err := s.rewrite(ctx, a.query(), announced, func(r *store.Record, _ time.Time) error {
		if r.Session.DeviceBound() {
			return ErrAlreadyBound
		}
		r.Session.Extra = store.Extra(reserved.Binding{Key: key}.Into(string(r.Session.Extra)))
		return nil
	})
	return err
}

// Binding returns [store.ErrNotFound] unless the session is live and bound.
func (s *Sessions) Binding(ctx context.Context, a SessionRef) (reserved.Binding, error) {
	record, err := s.read(ctx, a.query())
	if err != nil {
		return reserved.Binding{}, err
	}
	binding := reserved.BindingIn(string(record.Session.Extra))
	if binding.Key == "" || record.Ended(now(), s.cfg.Usual.IdleTimeout) != nil {
		return reserved.Binding{}, store.ErrNotFound
	}
	return binding, nil
}

// Spend atomically replaces a bound session's spent challenges with what edit makes of them. That
// is no activity, and no cache needs to hear of it. edit's error is returned as it is.
func (s *Sessions) Spend(ctx context.Context, a SessionRef, edit func(spent string) (string, error)) error {
	_, err := s.rewrite(ctx, a.query(), quietly, func(r *store.Record, _ time.Time) (err error) {
		binding := reserved.BindingIn(string(r.Session.Extra))
		binding.Spent, err = edit(binding.Spent)
		r.Session.Extra = store.Extra(binding.Into(string(r.Session.Extra)))
		return err
	})
	return err
}
