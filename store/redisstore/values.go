package redisstore

import (
	"context"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// Values implements [store.ValueStore]. It makes one round trip to Redis.
func (s *Store) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	reply, err := s.router.Read(ctx, script.ReadValues, s.keys.Values(q.Holder), script.ReadValuesArgs(q))
	if err != nil {
		return nil, wrapError(storeError(err))
	}

	values, err := script.ParseValues(reply)
	return values, wrapError(err)
}

// WriteValue implements [store.ValueStore]. Values are never cached, so it does not wait for other
// instances. Nor does it wait for the replicas in [Options.WaitReplicas].
func (s *Store) WriteValue(ctx context.Context, c store.ValueChange) error {
	_, err := s.runValuesScript(ctx, c.Holder, script.WriteValueArgs(c))
	return err
}

// ClaimVisitor implements [store.ValueStore].
func (s *Store) ClaimVisitor(ctx context.Context, c store.Claim) (map[string][]byte, error) {
	values, err := s.runValuesScript(ctx, store.Holder{Visitor: c.Visitor}, script.ClaimArgs(c))
	if err != nil {
		return nil, err
	}

	claimed := make(map[string][]byte, len(values))
	for name, value := range values {
		claimed[name] = value.Data
	}
	return claimed, nil
}

// runValuesScript runs [script.Values] on the hash that has the values of h.
func (s *Store) runValuesScript(ctx context.Context, h store.Holder, args []any) (map[string]store.Value, error) {
	return attempt(ctx, s, func(ctx context.Context, w *write) (map[string]store.Value, error) {
		reply, err := w.runScript(ctx, script.Values, s.keys.Values(h), args)
		if err != nil {
			return nil, err
		}
		return script.ParseValues(reply)
	})
}
