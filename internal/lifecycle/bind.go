package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// A SessionRef finds a session by its owner and id, and so goes on working when the session's
// token is replaced.
type SessionRef struct {
	Owner store.Owner
	ID    uuid.UUID
}

// RefOf returns the reference to a record's session.
func RefOf(record *store.Record) SessionRef {
	return SessionRef{Owner: ownerOf(record), ID: record.Session.ID}
}

func (ref SessionRef) query() store.Query {
	return store.Query{ID: ref.ID, Owner: ref.Owner}
}

// TokensOf returns the tokens of those sessions among ids that are live. It serves only to tidy
// up, so if the store fails, it returns the tokens that it has found so far and no error.
func (s *Sessions) TokensOf(ctx context.Context, ids []uuid.UUID) []store.TokenKey {
	var tokens []store.TokenKey
	for _, id := range ids {
		record, err := s.read(ctx, store.Query{ID: id})
		if errors.Is(err, ErrUnavailable) {
			break
		}
		if err == nil && s.isLive(record, now()) {
			tokens = append(tokens, record.Token)
		}
	}
	return tokens
}

// ErrAlreadyBound is returned by [Sessions.Bind] for a session that already has a device's key.
var ErrAlreadyBound = errors.New("the session is already bound to a device")

// Bind gives a live session its device's key, which can never be changed. It returns
// [store.ErrNotFound] if there is no such session.
func (s *Sessions) Bind(ctx context.Context, ref SessionRef, key string) error {
	_, err := s.rewrite(ctx, ref.query(), announced, func(record *store.Record, _ time.Time) error {
		if record.Session.DeviceBound() {
			return ErrAlreadyBound
		}

		setBinding(record, reserved.Binding{Key: key})
		return nil
	})
	return err
}

// Binding returns what ties a session to its device. It returns [store.ErrNotFound] unless the
// session is live and bound.
func (s *Sessions) Binding(ctx context.Context, ref SessionRef) (reserved.Binding, error) {
	record, err := s.read(ctx, ref.query())
	if err != nil {
		return reserved.Binding{}, err
	}

	binding := bindingOf(record)
	if binding.Key == "" || !s.isLive(record, now()) {
		return reserved.Binding{}, store.ErrNotFound
	}
	return binding, nil
}

// Spend atomically replaces a bound session's list of spent challenges with the result of edit.
// This does not count as activity, and caches are not told. If edit fails, Spend writes nothing
// and returns that error.
func (s *Sessions) Spend(ctx context.Context, ref SessionRef, edit func(spent string) (string, error)) error {
	_, err := s.rewrite(ctx, ref.query(), quietly, func(record *store.Record, _ time.Time) error {
		binding := bindingOf(record)
		spent, err := edit(binding.Spent)
		if err != nil {
			return err
		}

		binding.Spent = spent
		setBinding(record, binding)
		return nil
	})
	return err
}

func bindingOf(record *store.Record) reserved.Binding {
	return reserved.BindingIn(string(record.Session.Extra))
}

func setBinding(record *store.Record, binding reserved.Binding) {
	record.Session.Extra = store.Extra(binding.Into(string(record.Session.Extra)))
}
