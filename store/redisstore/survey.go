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
//
// An open session need not be live: it may be pending, or have timed out, and RevokeAll must still reach it.

const (
	// batchSize is the number of sessions that one script is given. It takes some milliseconds for them.
	batchSize = 500

	// surveyPatience is how many timeouts a survey waits for the earlier surveys of the same identity.
	surveyPatience = 10
)

var errSurveysQueued = errors.New("too many calls are waiting to go through the sessions of one identity")

// surveyInTurn makes a survey once the earlier ones of the same owner are over, so that it can use their
// result. Without that, each of a burst of calls would go through all the revoked sessions.
func (s *Store) surveyInTurn(ctx context.Context, owner store.Owner) ([]string, error) {
	giveUpAt := time.Now().Add(surveyPatience * s.router.Timeout())

	held := s.surveys.Lock(owner)
	defer held.Unlock()

	if time.Now().After(giveUpAt) {
		return nil, errSurveysQueued
	}
	return s.survey(ctx, owner)
}

// survey returns the ids of an owner's open sessions, in hex. It may miss a session that is added during
// the call. It also stores its result as the open list, so that later calls cost less.
func (s *Store) survey(ctx context.Context, owner store.Owner) ([]string, error) {
	began := time.Now()
	steps := script.NewSurveySteps()

	reply, err := s.runOnSessions(ctx, script.Survey, owner, steps.Begin())
	if err != nil {
		return nil, err
	}

	list, err := script.ParseOpenList(reply)
	if err != nil {
		return nil, err
	}

	// A complete list has every open session. A draft lacks the older ones, which have to be found among
	// all that the hash has. A session that is added too late to be found is put on the draft by its login.
	candidates := distinct(list.IDs)
	var digest format.Digest
	if list.IsDraft {
		ids, err := s.sessionIDs(ctx, owner)
		if err != nil {
			return nil, err
		}

		redisNow := list.ReadAt.Add(time.Since(began))
		digest = format.DecodeDigest(list.Digest, len(ids))
		candidates = digest.TakeUncertain(ids, redisNow)
	}

	open, revoked, err := s.sift(ctx, owner, steps, candidates)
	if err != nil {
		return nil, err
	}

	var newDigest []byte
	if list.IsDraft {
		for _, session := range revoked {
			digest.Add(session)
		}
		newDigest = digest.Encode()
	}

	_, err = s.runOnSessions(ctx, script.Survey, owner, steps.Finish(list, open, newDigest))
	return open, err
}

// sift finds out which of the sessions are open, and which have been revoked.
func (s *Store) sift(
	ctx context.Context, owner store.Owner, steps *script.SurveySteps, ids []string,
) (open []string, revoked []format.RevokedSession, err error) {
	for batch := range slices.Chunk(ids, batchSize) {
		reply, err := s.runOnSessions(ctx, script.Survey, owner, steps.Sift(batch))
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
