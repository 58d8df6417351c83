package sqlstore

import (
	"cmp"
	"context"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
)

// Apply implements [store.Store]. It makes the change in one transaction, which holds a lock on the
// identity.
func (s *Store) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	// A token is looked up before its revoke joins a queue. Anyone can make up a token for any owner, and
	// could otherwise fill that owner's queue. And an imported token does not name its owner at all.
	if laneFor(c) == revokeLane && len(c.Revoke) == 1 {
		owner, err := s.ownerOfToken(ctx, c.Revoke[0])
		if err != nil {
			return store.Result{}, err
		}
		if owner == (store.Owner{}) {
			// The token is unknown, so there is nothing to revoke.
			return store.Result{}, nil
		}
		c.Owner = cmp.Or(c.Owner, owner)
	}

	var result store.Result
	var changes changeSet
	err := s.write(ctx, c.Owner[:], laneFor(c), func(t *tx) (err error) {
		changes = changeSet{}
		sessions := sessionTable{
			tx:             t,
			changes:        &changes,
			deletesDamaged: c.RevokeAll || len(c.Revoke) > 0,
		}
		result, err = change.Apply(sessions, c, t.now)
		return err
	})
	if err != nil {
		return store.Result{}, err
	}

	// Watchers in this process need not wait for the next poll.
	s.watchers.wake(c.Owner, changes)

	if c.Add != nil {
		s.pruneIfDue(ctx)
	}
	return result, nil
}

// laneFor returns the lane in which a change waits for its turn.
func laneFor(c store.Change) lane {
	switch {
	case c.RevokeAll || c.Identity != nil:
		return identityLane
	case c.Add == nil && c.Replace == nil:
		return revokeLane
	default:
		return ordinaryLane
	}
}

// ownerOfToken returns the owner of the session that has or once had the token, or else zero.
func (s *Store) ownerOfToken(ctx context.Context, token store.TokenKey) (store.Owner, error) {
	const (
		selectWhere = "SELECT {state}, owner FROM {p}sessions WHERE "
		selectOwner = selectWhere + byCurrentToken + " UNION ALL " + selectWhere + byRetiredToken
	)

	hash := token.Hash[:]

	var column []byte
	err := s.call(ctx, func(ctx context.Context) error {
		return s.query(ctx, selectOwner, []any{hash, hash}, scanInto(&column))
	})
	if err != nil {
		return store.Owner{}, err
	}

	var owner store.Owner
	copy(owner[:], column)
	return owner, nil
}
