// Package change implements the rules of a [store.Change] and of a [store.ValueChange], for the
// stores that apply them in Go. The Redis store has the same rules in Lua.
//
// The only package of sessiongate that it imports is store.
package change

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A Table gives [Apply] access to a store's records, inside one atomic write. Its look-ups treat a
// record as absent once its KeepUntil time has come.
type Table interface {
	// ByID returns the record of the session with this id, or nil if there is none.
	ByID(id uuid.UUID) (*store.Record, error)

	// ByToken returns the record of the token's session, or nil if there is none. It also finds a
	// session in which the token has been replaced.
	ByToken(token store.TokenKey) (*store.Record, error)

	// Unrevoked returns the owner's active records. If there are no more than ignoreUpTo of them,
	// it may save the work and return none.
	Unrevoked(owner store.Owner, ignoreUpTo int) ([]*store.Record, error)

	// Insert stores a new session and its first values.
	Insert(owner store.Owner, r *store.Record, values map[string][]byte) error

	// Replace overwrites the stored record old with r. The argument quiet is [store.Change.Quiet].
	Replace(old, r *store.Record, quiet bool) error

	// Revoke makes the sessions inactive, and erases their values.
	Revoke(records []*store.Record) error

	// SetIdentity replaces the identity in each of the owner's records.
	SetIdentity(owner store.Owner, id *store.Identity) error
}

// Apply makes the change c in t. If it returns [store.ErrConflict], it has written nothing.
func Apply(t Table, c store.Change, now time.Time) (store.Result, error) {
	var result store.Result

	if c.Add != nil {
		isRepeat, err := checkAdd(t, c.Add)
		if err != nil || isRepeat {
			return result, err
		}
	}

	if c.Replace != nil {
		if err := replace(t, c); err != nil {
			return result, err
		}
	}

	var err error
	result.Revoked, err = revokeRequested(t, c, now)
	if err != nil {
		return result, err
	}

	if c.Identity != nil {
		return result, t.SetIdentity(c.Owner, c.Identity)
	}
	if c.Add == nil {
		return result, nil
	}

	if c.MaxLive > 0 {
		// The new session takes one of the places.
		result.Evicted, err = evict(t, c.Owner, c.MaxLive-1, now)
		if err != nil {
			return result, err
		}
	}
	return result, t.Insert(c.Owner, c.Add, c.Values)
}

// checkAdd reports whether the session of r is already stored, in which case the change must do
// nothing. It returns [store.ErrConflict] if the token of r belongs to another session.
func checkAdd(t Table, r *store.Record) (isRepeat bool, err error) {
	sameID, err := t.ByID(r.Session.ID)
	if err != nil {
		return false, err
	}
	if sameID != nil {
		return true, nil
	}

	sameToken, err := t.ByToken(r.Token)
	if err != nil {
		return false, err
	}
	if sameToken != nil {
		return false, store.ErrConflict
	}
	return false, nil
}

// replace writes c.Replace, provided that the stored record has not changed since it was read.
func replace(t Table, c store.Change) error {
	old, err := t.ByID(c.Replace.Session.ID)
	if err != nil {
		return err
	}
	if old == nil || old.Revision != c.Replace.Revision {
		return store.ErrConflict
	}
	return t.Replace(old, c.Replace, c.Quiet)
}

// revokeRequested carries out c.RevokeAll and c.Revoke. It returns the ids of the revoked sessions
// that were live.
func revokeRequested(t Table, c store.Change, now time.Time) ([]uuid.UUID, error) {
	var records []*store.Record
	if c.RevokeAll {
		all, err := t.Unrevoked(c.Owner, 0)
		if err != nil {
			return nil, err
		}
		records = slices.DeleteFunc(all, func(r *store.Record) bool {
			return slices.Contains(c.Except, r.Session.ID)
		})
	}

	for _, token := range c.Revoke {
		r, err := t.ByToken(token)
		if err != nil {
			return nil, err
		}
		if r == nil || !r.Session.Active || containsSession(records, r.Session.ID) {
			continue
		}

		// A change that names an owner must not touch the sessions of any other owner.
		if c.Owner == (store.Owner{}) || c.Owner == store.OwnerOf(r.Session.Identity.ID) {
			records = append(records, r)
		}
	}

	return revoke(t, records, now)
}

func containsSession(records []*store.Record, id uuid.UUID) bool {
	return slices.ContainsFunc(records, func(r *store.Record) bool { return r.Session.ID == id })
}

// evict revokes the owner's oldest sessions until at most keep are live, and returns the ids of the
// revoked sessions that were live. It also revokes the sessions that are no longer live, so that
// later logins do not have to look at them again.
func evict(t Table, owner store.Owner, keep int, now time.Time) ([]uuid.UUID, error) {
	records, err := t.Unrevoked(owner, keep)
	if err != nil {
		return nil, err
	}
	if len(records) <= keep {
		return nil, nil
	}

	slices.SortStableFunc(records, func(a, b *store.Record) int {
		return a.Session.IssuedAt.Compare(b.Session.IssuedAt)
	})

	// Take the newest live sessions off the list. All that remain on it are revoked.
	for i := len(records) - 1; i >= 0 && keep > 0; i-- {
		if now.Before(records[i].LiveUntil) {
			records = slices.Delete(records, i, i+1)
			keep--
		}
	}
	return revoke(t, records, now)
}

// revoke revokes the records, and returns the ids of the sessions that were live.
func revoke(t Table, records []*store.Record, now time.Time) ([]uuid.UUID, error) {
	var ended []uuid.UUID
	for _, r := range records {
		if now.Before(r.LiveUntil) {
			ended = append(ended, r.Session.ID)
		}
	}
	return ended, t.Revoke(records)
}
