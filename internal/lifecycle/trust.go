package lifecycle

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// A trusted browser may skip the second factor when it signs in.
//
// The store has one record for each identity that trusts any browser. It holds a random generation, and
// each of those browsers has a copy of that generation in a cookie. Deleting the record ends the trust
// of them all. A later record has another generation, so trust that has ended never comes back.

const trustName = "trust v1"

// A Trust is what a browser holds for one identity. It has the same fields as cookie.Trust, so that
// each converts to the other.
type Trust struct {
	Owner      store.Owner
	Generation string

	// Method names the second factor that earned the trust, and CompletedAt is when the user gave it.
	Method      string
	CompletedAt time.Time

	ExpiresAt time.Time
}

// storedTrust is the content of an identity's record. It lasts as long as the latest Trust.
type storedTrust struct {
	Generation string    `json:"generation"`
	ExpiresAt  time.Time `json:"expires_at"`
}

// parseTrust returns zero if there is no record, or only a damaged one.
func parseTrust(data []byte) storedTrust {
	var stored storedTrust
	if json.Unmarshal(data, &stored) != nil {
		return storedTrust{}
	}
	return stored
}

// trustRecord returns the place of an owner's record. Like the key of a note, its key needs no secret.
func (s *Sessions) trustRecord(owner store.Owner) expiring.Record {
	sum := sha256.Sum256(append([]byte("sessiongate trust v1 "), owner[:]...))
	return s.Expiring(expiring.Key(sum[:]), trustName)
}

// ErrNotTrusted says that a trust has ended, or that a revoke has kept it from beginning.
var ErrNotTrusted = errors.New("the trust in the browser has been ended")

// NewTrust returns the trust that a live session has earned with a second factor. It returns
// [ErrNotTrusted] if any of the identity's sessions is revoked during the call.
func (s *Sessions) NewTrust(ctx context.Context, record *store.Record, factor store.Method) (Trust, error) {
	trust := Trust{
		Owner:       ownerOf(record),
		Method:      factor.Name,
		CompletedAt: factor.CompletedAt,
		ExpiresAt:   factor.CompletedAt.Add(s.cfg.TrustBrowserFor),
	}

	// A revoke that comes just before the write finds no record to delete. So we look for the traces
	// of a revoke on both sides of the write.
	before, err := s.revokeTracesOf(ctx, trust.Owner)
	if err != nil {
		return Trust{}, err
	}

	trust.Generation, err = s.keepTrustUntil(ctx, trust.Owner, trust.ExpiresAt)
	if err != nil {
		return Trust{}, err
	}

	after, err := s.revokeTracesOf(ctx, trust.Owner)
	if err != nil {
		return Trust{}, err
	}

	if after.showRevokeSince(before) || !slices.Contains(after.live, record.Session.ID) {
		return Trust{}, ErrNotTrusted
	}
	return trust, nil
}

// keepTrustUntil makes sure that the owner has a record which lasts until expiresAt, and returns its
// generation.
func (s *Sessions) keepTrustUntil(ctx context.Context, owner store.Owner, expiresAt time.Time) (string, error) {
	var stored storedTrust

	err := s.trustRecord(owner).Update(ctx, func(data []byte) (expiring.Content, bool) {
		stored = parseTrust(data)
		if stored.Generation == "" {
			stored.Generation = rand.Text()
		}
		if expiresAt.After(stored.ExpiresAt) {
			stored.ExpiresAt = expiresAt
		}

		// A string and a time within a Duration of now always encode.
		data, _ = json.Marshal(stored)
		return expiring.Content{Data: data, ExpiresAt: stored.ExpiresAt}, true
	})
	return stored.Generation, err
}

// revokeTraces are the parts of an identity's data that a revoke changes.
type revokeTraces struct {
	note Note
	live []uuid.UUID
}

func (s *Sessions) revokeTracesOf(ctx context.Context, owner store.Owner) (revokeTraces, error) {
	live, err := s.liveIDs(ctx, owner)
	if err != nil {
		return revokeTraces{}, err
	}

	note, err := s.LastRevokeAll(ctx, owner)
	return revokeTraces{note: note, live: live}, err
}

// showRevokeSince errs on the safe side, since it also takes a logout for a revoke.
func (t revokeTraces) showRevokeSince(earlier revokeTraces) bool {
	hasEnded := func(id uuid.UUID) bool { return !slices.Contains(t.live, id) }
	return t.note.Supersedes(earlier.note.Generation) || slices.ContainsFunc(earlier.live, hasEnded)
}

// checkTrust returns [ErrNotTrusted] if a browser's trust has expired or has been ended.
func (s *Sessions) checkTrust(ctx context.Context, trust Trust) error {
	// A shorter TrustBrowserFor also applies to the browsers that are already trusted.
	at := now()
	if !at.Before(trust.ExpiresAt) || !at.Before(trust.CompletedAt.Add(s.cfg.TrustBrowserFor)) {
		return ErrNotTrusted
	}

	stored, err := s.trustRecord(trust.Owner).Get(ctx)
	if err != nil {
		return err
	}
	if parseTrust(stored.Data).Generation != trust.Generation {
		return ErrNotTrusted
	}
	return nil
}

// applyEndingTrust makes a change that revokes sessions, and ends the trust of all the owner's browsers.
//
// The record is deleted twice. A trusted login writes its session and then reads the record, so the
// deletion before the revoke stops it. NewTrust writes the record and then reads the sessions, so the
// deletion after the revoke stops that.
func (s *Sessions) applyEndingTrust(ctx context.Context, change store.Change) (store.Result, error) {
	// A Manager that trusts no browser ends trust all the same, since it may be an administrator's tool.
	if !s.HasValues() {
		return s.apply(ctx, change)
	}
	trust := s.trustRecord(change.Owner)

	errBefore := trust.Delete(ctx)
	result, err := s.apply(ctx, change)
	errAfter := trust.Delete(ctx)

	// Where trust is turned off, a failed deletion has been logged and does not fail the revoke.
	if s.cfg.TrustBrowserFor == 0 {
		return result, err
	}
	return result, cmp.Or(err, errBefore, errAfter)
}
