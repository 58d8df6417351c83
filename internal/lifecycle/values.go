package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// claimWindow is how long a repeated login gets the same visitor's values.
const claimWindow = time.Minute

// HasValues reports whether the store keeps values. The methods below need that.
func (s *Sessions) HasValues() bool { return s.values != nil }

// HolderOf returns the holder of a session's values.
func HolderOf(record *store.Record) store.Holder {
	return store.Holder{Owner: store.OwnerOf(record.Session.Identity.ID), Session: record.Session.ID}
}

// Values returns all of a holder's values, or [store.ErrNotFound] if it has ended.
func (s *Sessions) Values(ctx context.Context, holder store.Holder) (map[string]store.Value, error) {
	values, err := s.values.Values(ctx, store.ValueQuery{Holder: holder})
	return values, s.storeError(ctx, err)
}

// WriteValue makes one change. Unless that is a deletion, a visitor lasts a lifespan from now.
func (s *Sessions) WriteValue(ctx context.Context, c store.ValueChange) error {
	if len(c.Data) > store.MaxValueBytes {
		return store.ErrTooLarge
	}
	if c.Data != nil {
		c.KeepUntil = now().Add(s.cfg.Usual.Lifespan)
	}
	ctx = context.WithoutCancel(ctx)
	return s.storeError(ctx, s.values.WriteValue(ctx, c))
}

// SwapValue replaces a value with what edit makes of it, atomically. nil stands for no
// value. edit is called again if another write comes between, and its error is returned as it is.
func (s *Sessions) SwapValue(ctx context.Context, holder store.Holder, name string, edit func([]byte) ([]byte, error)) error {
	for range attempts {
		values, err := s.values.Values(ctx, store.ValueQuery{Holder: holder, Name: name})
		if err != nil {
			return s.storeError(ctx, err)
		}
		old := values[name]
		data, err := edit(old.Data)
		if err != nil || (data == nil && old.Data == nil) {
			return err
		}
		err = s.WriteValue(ctx, store.ValueChange{Holder: holder, Name: name, Data: data, IfUnchanged: true, Revision: old.Revision})
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return s.Unavailable(ctx, errors.New("too many concurrent writes to one value"))
}

func (s *Sessions) claimVisitor(ctx context.Context, visitor store.Visitor, owner store.Owner) (map[string][]byte, error) {
	if s.values == nil || visitor == (store.Visitor{}) {
		return nil, nil
	}
	ctx = context.WithoutCancel(ctx)
	values, err := s.values.ClaimVisitor(ctx, store.Claim{Visitor: visitor, Owner: owner, KeepUntil: now().Add(claimWindow)})
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return values, s.storeError(ctx, err)
}
