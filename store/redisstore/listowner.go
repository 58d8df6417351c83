package redisstore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

const skippedDamage failurelog.Source = "redisstore: a listing has skipped a damaged record"

// listOwner returns the records of one owner.
func (s *Store) listOwner(ctx context.Context, q store.ListQuery) ([]*store.Record, error) {
	found, err := s.readSkippingDamage(ctx, q.Owner, script.Selection{OmitRevoked: q.OmitRevoked})
	if !errors.Is(err, script.ErrCrowded) {
		return found.Records, err
	}

	findIDs := s.sessionIDs
	if q.OmitRevoked {
		findIDs = s.surveyInTurn
	}

	ids, err := findIDs(ctx, q.Owner)
	if err != nil {
		return nil, err
	}
	return s.readInBatches(ctx, q.Owner, ids)
}

// readPage reads up to limit of an owner's records, whose ids are the first that are greater than after.
func (s *Store) readPage(ctx context.Context, owner store.Owner, after string, limit int) (script.Found, error) {
	found, err := s.readSkippingDamage(ctx, owner, script.Selection{After: after, Limit: limit})
	if !errors.Is(err, script.ErrCrowded) {
		return found, err
	}

	ids, err := s.sessionIDs(ctx, owner)
	if err != nil {
		return script.Found{}, err
	}
	ids = slices.DeleteFunc(ids, func(id string) bool { return id <= after })
	slices.Sort(ids)

	var page script.Found
	if len(ids) > limit {
		ids = ids[:limit]

		// With a limit of zero, the next page begins where this one did.
		page.Resume = after
		if limit > 0 {
			page.Resume = ids[limit-1]
		}
	}

	page.Records, err = s.readInBatches(ctx, owner, ids)
	return page, err
}

// readInBatches reads the records of any number of an owner's sessions.
func (s *Store) readInBatches(ctx context.Context, owner store.Owner, ids []string) ([]*store.Record, error) {
	var records []*store.Record
	for batch := range slices.Chunk(ids, batchSize) {
		found, err := s.readSkippingDamage(ctx, owner, script.Selection{IDs: batch})
		if err != nil {
			return nil, err
		}
		records = append(records, found.Records...)
	}
	return records, nil
}

// readSkippingDamage reads records for a listing, and logs it if any of them is damaged.
func (s *Store) readSkippingDamage(ctx context.Context, owner store.Owner, which script.Selection) (script.Found, error) {
	found, err := s.readRecords(ctx, owner, which)
	if found.Damage != nil {
		s.log.Error(ctx, skippedDamage, fmt.Errorf("in key %s: %w", s.keys.Sessions(owner), found.Damage))
	}
	return found, err
}
