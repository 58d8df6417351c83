package lifecycle

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// ErrNoVisitor is returned for a write by a client that has no session and is not a visitor, or
// is no longer one.
var ErrNoVisitor = errors.New("there is no such visitor")

// HolderOf returns the holder of a session's values.
func HolderOf(record *store.Record) store.Holder {
	return store.Holder{Owner: ownerOf(record), Session: record.Session.ID}
}

func isSession(holder store.Holder) bool {
	return holder.Session != uuid.Nil
}

// Values returns the holder's value of that name, or all its values if name is empty. It returns
// [store.ErrNotFound] for a session that has ended. An unknown visitor has no values, and nor has
// the zero Holder, which stands for nobody.
func (s *Sessions) Values(ctx context.Context, holder store.Holder, name string) (map[string]store.Value, error) {
	if holder == (store.Holder{}) {
		return map[string]store.Value{}, nil
	}

	values, err := s.values.Values(ctx, store.ValueQuery{Holder: holder, Name: name})
	if errors.Is(err, store.ErrNotFound) && !isSession(holder) {
		return map[string]store.Value{}, nil
	}
	if err != nil {
		return nil, err
	}

	// The caller may add to the map, so it must not be nil.
	if values == nil {
		values = map[string]store.Value{}
	}
	return values, nil
}

// WriteValue makes one change to a value of a session or a visitor. Any write but a deletion makes
// a visitor last for the usual lifespan from now.
func (s *Sessions) WriteValue(ctx context.Context, change store.ValueChange) error {
	if change.Holder == (store.Holder{}) {
		return ErrNoVisitor
	}
	if change.Data != nil {
		change.KeepUntil = now().Add(s.cfg.Usual.Lifespan)
	}

	err := s.values.WriteValue(ctx, change)
	visitorIsMissing := errors.Is(err, store.ErrNotFound) && !isSession(change.Holder) && !change.NewVisitor
	if visitorIsMissing {
		return s.explainMissingVisitor(context.WithoutCancel(ctx), change)
	}
	return err
}

// explainMissingVisitor returns the error for a write to a visitor that the store does not have.
func (s *Sessions) explainMissingVisitor(ctx context.Context, change store.ValueChange) error {
	// The value that the caller had read has gone with its visitor, so the caller must read again.
	if change.Revision != 0 {
		return store.ErrConflict
	}

	// For a deletion, it makes no difference why the visitor has gone.
	if change.Data == nil {
		return ErrNoVisitor
	}

	mark, err := s.signInMark(change.Holder.Visitor).Get(ctx)
	if err != nil {
		return err
	}
	if mark.Data != nil {
		return ErrVisitorSignedIn
	}
	return ErrNoVisitor
}
