package lifecycle

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// HasValues reports whether the store keeps values. The methods below need that.
func (s *Sessions) HasValues() bool { return s.values != nil }

// HolderOf returns the holder of a session's values.
func HolderOf(record *store.Record) store.Holder {
	return store.Holder{Owner: store.OwnerOf(record.Session.Identity.ID), Session: record.Session.ID}
}

// ErrNoVisitor is for a write by a client that is no visitor, or no longer one.
var ErrNoVisitor = errors.New("there is no such visitor")

// Values returns one of a holder's values or, if name is empty, all. It returns
// [store.ErrNotFound] for a session that has ended. Anyone else who is unknown has no values.
func (s *Sessions) Values(ctx context.Context, holder store.Holder, name string) (values map[string]store.Value, err error) {
	if holder != (store.Holder{}) {
		values, err = s.values.Values(ctx, store.ValueQuery{Holder: holder, Name: name})
	}
	if (values == nil && err == nil) || (errors.Is(err, store.ErrNotFound) && !isSession(holder)) {
		return map[string]store.Value{}, nil
	}
	return values, s.storeError(ctx, err)
}

func isSession(holder store.Holder) bool { return holder.Session != uuid.Nil }

// WriteValue makes one change. Unless that is a deletion or has a KeepUntil, a visitor lasts a
// lifespan from now.
func (s *Sessions) WriteValue(ctx context.Context, c store.ValueChange) error {
	switch {
	case len(c.Data) > store.MaxValueBytes:
		return store.ErrTooLarge
	case c.Holder == (store.Holder{}):
		return ErrNoVisitor
	case c.Data != nil && c.KeepUntil.IsZero():
		c.KeepUntil = now().Add(s.cfg.Usual.Lifespan)
	}
	ctx = context.WithoutCancel(ctx)
	switch err := s.storeError(ctx, s.values.WriteValue(ctx, c)); {
	case !errors.Is(err, store.ErrNotFound) || isSession(c.Holder) || c.NewVisitor:
		return err
	case c.Revision != 0: // the value has gone with its visitor
		return store.ErrConflict
	case c.Data == nil:
		return ErrNoVisitor
	}
	return s.whyGone(ctx, c.Holder.Visitor)
}
