package redisstore

import (
	"context"
	"slices"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// applyToCrowded makes a change for which the script has asked for a survey. If it fails, the outcome has
// what it did until then.
func (s *Store) applyToCrowded(ctx context.Context, c store.Change) (script.Outcome, error) {
	// A revoke does not queue, or a thief could hold it up with listings.
	survey := s.surveyInTurn
	if c.RevokeAll {
		survey = s.survey
	}

	open, err := survey(ctx, c.Owner)
	if err != nil {
		return script.Outcome{}, wrapError(err)
	}

	if c.Add != nil && c.MaxLive > 0 && !c.RevokeAll {
		return s.addToCrowded(ctx, c, open)
	}
	if len(open) <= batchSize {
		return s.applyBatch(ctx, c, script.Batch{IDs: open, Count: 1})
	}

	// Whatever else the change does goes with the last batch.
	each := store.Change{Owner: c.Owner, RevokeAll: c.RevokeAll, Except: c.Except, Identity: c.Identity}
	outcome, err := s.applyInBatches(ctx, each, c, open)
	if err == nil && c.RevokeAll {
		// Take the revoked sessions off the open list. If that fails, the next survey does it.
		_, _ = s.survey(ctx, c.Owner)
	}
	return outcome, err
}

// addToCrowded adds a session under a limit.
//
// To choose which sessions to evict, a script has to see them all. If they are far over the limit, as when
// the limit is new, it is first applied to each batch by itself. Whatever that evicts would have to go anyway.
func (s *Store) addToCrowded(ctx context.Context, c store.Change, open []string) (script.Outcome, error) {
	var total script.Outcome
	trim := store.Change{Owner: c.Owner, MaxLive: c.MaxLive}

	for len(open) > c.MaxLive+batchSize {
		outcome, err := s.applyInBatches(ctx, trim, trim, open)
		total.Add(outcome)
		if err != nil {
			return total, err
		}

		before := len(open)
		open, err = s.surveyInTurn(ctx, c.Owner)
		if err != nil {
			return total, wrapError(err)
		}

		// A limit that is near the size of a batch, or above it, leaves little to gain from another pass.
		if len(open) > before/2 {
			break
		}
	}

	outcome, err := s.applyBatch(ctx, c, script.Batch{IDs: open, Count: 1})
	total.Add(outcome)
	return total, err
}

// applyInBatches makes a change to the open sessions, one batch after another. The last batch has a change
// of its own.
func (s *Store) applyInBatches(ctx context.Context, each, last store.Change, open []string) (script.Outcome, error) {
	batches := slices.Collect(slices.Chunk(open, batchSize))

	var total script.Outcome
	for i, ids := range batches {
		c := each
		if i == len(batches)-1 {
			c = last
		}

		outcome, err := s.applyBatch(ctx, c, script.Batch{IDs: ids, Index: i, Count: len(batches)})
		total.Add(outcome)
		if err != nil {
			return total, err
		}
	}
	return total, nil
}
