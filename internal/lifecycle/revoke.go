package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// maxParallelRevokes bounds the goroutines that one call starts.
const maxParallelRevokes = 16

// Revoke ends a session, and the trust in its user's browsers. It returns [store.ErrNotFound] if the
// id is unknown.
func (s *Sessions) Revoke(ctx context.Context, id uuid.UUID) error {
	return s.findAndRevoke(ctx, store.Query{ID: id}, revokedOnRequest)
}

// RevokeOwned ends a session if it belongs to the identity. It also succeeds if there is no such
// session, or if the session belongs to someone else.
func (s *Sessions) RevokeOwned(ctx context.Context, identityID string, id uuid.UUID) error {
	owner := store.OwnerOf(identityID)
	err := s.findAndRevoke(ctx, store.Query{ID: id, Owner: owner}, revokedOnRequest)
	if !errors.Is(err, store.ErrNotFound) {
		return err
	}

	// The store may have evicted the record while a cache still holds it. Revoking a token that
	// does not exist changes no record, but makes the caches drop this identity's sessions.
	noSuchToken := store.TokenKey{Owner: owner}
	_, err = s.apply(ctx, store.Change{Owner: owner, Revoke: []store.TokenKey{noSuchToken}})
	return err
}

// RevokeAll ends all of an identity's sessions but those in except, and returns how many were live.
func (s *Sessions) RevokeAll(ctx context.Context, identityID string, except []uuid.UUID) (int, error) {
	owner, err := checkedOwner(identityID)
	if err != nil {
		return 0, err
	}

	result, err := s.applyRevokeAll(ctx, store.Change{Owner: owner, RevokeAll: true, Except: except})
	s.reportEnded(ctx, revokedOnRequest, identityID, result.Revoked)
	return len(result.Revoked), err
}

// LogOut ends the sessions of these tokens, even of a token that has been replaced. An unknown
// token is not an error.
func (s *Sessions) LogOut(ctx context.Context, keys []store.TokenKey) error {
	return s.revokeTokens(ctx, keys, loggedOut)
}

// LogOutKnown is like [Sessions.LogOut] for one token, but returns [store.ErrNotFound] if the
// token is unknown.
func (s *Sessions) LogOutKnown(ctx context.Context, key store.TokenKey) error {
	return s.findAndRevoke(ctx, store.Query{Token: key}, loggedOut)
}

func (s *Sessions) findAndRevoke(ctx context.Context, q store.Query, how Event) error {
	ctx = context.WithoutCancel(ctx)

	record, err := s.read(ctx, q)
	if err != nil {
		return err
	}

	// Whoever revokes a session may have lost a device. Signing out suggests nothing of the kind.
	apply := s.applyEndingTrust
	if how == loggedOut {
		apply = s.apply
	}

	result, err := apply(ctx, store.Change{Owner: ownerOf(record), Revoke: []store.TokenKey{record.Token}})
	s.reportEnded(ctx, how, record.Session.Identity.ID, result.Revoked)
	return err
}

// revokeTokens ends the sessions of tokens that may belong to different identities.
func (s *Sessions) revokeTokens(ctx context.Context, keys []store.TokenKey, how Event) error {
	ctx = context.WithoutCancel(ctx)

	for batch := range slices.Chunk(keys, maxParallelRevokes) {
		if err := s.revokeInParallel(ctx, batch, how); err != nil {
			return err
		}
	}
	return nil
}

// revokeInParallel makes its revokes side by side, because each of them may have to wait until a
// cache's lease has expired. It returns the first error among them.
func (s *Sessions) revokeInParallel(ctx context.Context, keys []store.TokenKey, how Event) error {
	results := make([]store.Result, len(keys))
	errs := make([]error, len(keys))

	var wg sync.WaitGroup
	for i, key := range keys {
		wg.Go(func() {
			change := store.Change{Owner: key.Owner, Revoke: []store.TokenKey{key}}
			results[i], errs[i] = s.apply(ctx, change)
		})
	}
	wg.Wait()

	for i, result := range results {
		// Only the event needs the identity's id, so it is not read unless someone is listening.
		if len(result.Revoked) > 0 && s.cfg.OnEvent != nil {
			s.reportEnded(ctx, how, s.identityIDOf(ctx, keys[i]), result.Revoked)
		}
	}
	return cmp.Or(errs...)
}

// identityIDOf returns whose token this is, or "" if the store cannot say.
func (s *Sessions) identityIDOf(ctx context.Context, key store.TokenKey) string {
	record, err := s.store.Find(ctx, store.Query{Token: key, Fresh: true})
	if err != nil {
		// The session has ended all the same, so this is no failure of the call.
		s.cfg.Log.Error(ctx, storeFailed, err)
		return ""
	}
	return record.Session.Identity.ID
}
