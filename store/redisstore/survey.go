package redisstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// A revoked session stays in its identity's hash until it would have expired. A hash can therefore be
// too crowded for a script to walk through, since Redis serves nobody else meanwhile. Such a hash has an
// open list, with the ids of the sessions that have not been revoked. If that list is missing or long, a
// script answers [script.ErrCrowded], and the store makes a survey.

const (
	// batchSize is the number of sessions that one script is given. It takes some milliseconds for them.
	batchSize = 500

	// surveyPatience is how many timeouts a survey waits for the earlier surveys of the same identity.
	surveyPatience = 10
)

var errSurveysQueued = errors.New("too many calls are waiting to go through the sessions of one identity")

// survey returns the ids of an owner's open sessions, in hex. It may miss a session that is added during
// the call. It also stores its result as the open list, so that later calls cost less.
func (s *Store) survey(ctx context.Context, owner store.Owner) ([]string, error) {
	held, _ := s.surveys.LockWithin(owner, surveyPatience*s.router.Timeout())
	if held == nil {
		return nil, errSurveysQueued
	}
	defer held.Unlock()

	began := time.Now()
	reply, err := s.runOnSessions(ctx, script.Survey, owner, script.BeginArgs())
	if err != nil {
		return nil, err
	}

	list, err := script.ParseOpenList(reply)
	if err != nil {
		return nil, err
	}

	if list.IsDraft {
		return s.rebuildOpenList(ctx, owner, list, began)
	}
	return s.shortenOpenList(ctx, owner, list)
}

// shortenOpenList takes the sessions that are no longer open off a complete list, and returns the rest.
func (s *Store) shortenOpenList(ctx context.Context, owner store.Owner, list script.OpenList) ([]string, error) {
	open, _, err := s.sift(ctx, owner, distinct(list.IDs))
	if err != nil || len(open) == len(list.IDs) {
		return open, err
	}

	_, err = s.runOnSessions(ctx, script.Survey, owner, script.FinishArgs(list, open, nil))
	return open, err
}

// rebuildOpenList finds the open sessions among all that the hash has, and completes the draft with them.
// A session that is added too late to be found is put on the draft by its login. The time is when the
// draft was asked for.
func (s *Store) rebuildOpenList(
	ctx context.Context, owner store.Owner, draft script.OpenList, began time.Time,
) ([]string, error) {
	ids, err := s.sessionIDs(ctx, owner)
	if err != nil {
		return nil, err
	}

	redisNow := draft.ReadAt.Add(time.Since(began))
	digest := format.DecodeDigest(draft.Digest, len(ids))
	open, revoked, err := s.sift(ctx, owner, digest.TakeUncertain(ids, redisNow))
	if err != nil {
		return nil, err
	}

	for _, session := range revoked {
		digest.Add(session)
	}

	_, err = s.runOnSessions(ctx, script.Survey, owner, script.FinishArgs(draft, open, digest.Encode()))
	return open, err
}

// sift finds out which of the sessions are open, and which have been revoked.
func (s *Store) sift(
	ctx context.Context, owner store.Owner, ids []string,
) (open []string, revoked []format.RevokedSession, err error) {
	for batch := range slices.Chunk(ids, batchSize) {
		reply, err := s.runOnSessions(ctx, script.Survey, owner, script.SiftArgs(batch))
		if err != nil {
			return nil, nil, err
		}

		moreOpen, moreRevoked, err := script.ParseSifted(reply)
		if err != nil {
			return nil, nil, err
		}
		open = append(open, moreOpen...)
		revoked = append(revoked, moreRevoked...)
	}
	return open, revoked, nil
}

// sessionIDs returns the ids of all of an owner's sessions, in hex.
//
// HSCAN would take the hash in pieces, but the ACLs that were written for older releases do not allow it.
func (s *Store) sessionIDs(ctx context.Context, owner store.Owner) ([]string, error) {
	fields, err := s.router.Fields(ctx, s.keys.Sessions(owner))
	if err != nil {
		return nil, storeError(err)
	}

	var ids []string
	for _, field := range fields {
		id, ok := format.SessionOfField(field)
		if ok {
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// distinct returns each id once, in the order in which they first occur.
func distinct(ids []string) []string {
	seen := make(map[string]bool, len(ids))

	var result []string
	for _, id := range ids {
		if !seen[id] {
			seen[id] = true
			result = append(result, id)
		}
	}
	return result
}
