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
	readAt time.Time
	note   Note
	live   []uuid.UUID
}

func (s *Sessions) revokeTracesOf(ctx context.Context, owner store.Owner) (revokeTraces, error) {
	readAt := now()
	live, err := s.liveIDs(ctx, owner)
	if err != nil {
		return revokeTraces{}, err
	}

	note, err := s.LastRevokeAll(ctx, owner)
	return revokeTraces{readAt: readAt, note: note, live: live}, err
}

// showRevokeSince errs on the safe side, since it also takes a logout for a revoke.
func (t revokeTraces) showRevokeSince(earlier revokeTraces) bool {
	// The note's time shows a RevokeAll that came while the earlier traces were being read.
	if t.note.Supersedes(earlier.note.Generation) || t.note.At.After(earlier.readAt) {
		return true
	}

	hasEnded := func(id uuid.UUID) bool { return !slices.Contains(t.live, id) }
	return slices.ContainsFunc(earlier.live, hasEnded)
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
	errBefore := s.endTrust(ctx, change.Owner)
	result, err := s.apply(ctx, change)
	errAfter := s.endTrust(ctx, change.Owner)

	return result, cmp.Or(err, errBefore, errAfter)
}

// endTrust deletes the owner's record. It does so even if this Manager trusts no browser, since it may be
// a tool for administrators, or trust may be turned on again.
func (s *Sessions) endTrust(ctx context.Context, owner store.Owner) error {
	if !s.HasValues() {
		return nil
	}
	record := s.trustRecord(owner)

	// Most identities have no record, and a read costs less than a deletion.
	stored, readErr := record.Get(ctx)
	if readErr == nil && stored.Data == nil {
		return nil
	}

	err := record.Delete(ctx)

	// With no sign that the application trusts any browser, a failure is only logged.
	if readErr != nil && s.cfg.TrustBrowserFor == 0 {
		return nil //nolint:nilerr // The store's failure has been logged.
	}
	return err
}
