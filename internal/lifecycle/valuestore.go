package lifecycle

import (
	"context"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// HasValues reports whether the store keeps values. [Sessions.Values], [Sessions.WriteValue] and
// [Sessions.Expiring] may be called only if it does.
func (s *Sessions) HasValues() bool {
	return s.values != nil
}

// Expiring returns the place of a record that belongs to no session.
func (s *Sessions) Expiring(key expiring.Key, name string) expiring.Record {
	return expiring.At(s.values, key, name)
}

// valueStore calls a [store.ValueStore], and treats its failures as outages. It implements
// [expiring.Store].
type valueStore struct {
	store   store.ValueStore
	outages *outages
}

func (v *valueStore) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	values, err := v.store.Values(ctx, q)
	return values, v.outages.storeError(ctx, err)
}

// WriteValue ignores the cancellation of ctx, as every write does.
func (v *valueStore) WriteValue(ctx context.Context, change store.ValueChange) error {
	if len(change.Data) > store.MaxValueBytes {
		return store.ErrTooLarge
	}

	ctx = context.WithoutCancel(ctx)
	return v.outages.storeError(ctx, v.store.WriteValue(ctx, change))
}

func (v *valueStore) ClaimVisitor(ctx context.Context, claim store.Claim) (map[string][]byte, error) {
	values, err := v.store.ClaimVisitor(ctx, claim)
	return values, v.outages.storeError(ctx, err)
}

func (v *valueStore) RetryConflicts(ctx context.Context, write func() error) error {
	return v.outages.retryConflicts(ctx, write)
}
