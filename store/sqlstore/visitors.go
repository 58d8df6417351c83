package sqlstore

import (
	"context"
	"database/sql"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// ensureVisitor adds a visitor, unless there already is one that has not expired.
func (t *tx) ensureVisitor(id []byte, keepUntil time.Time) error {
	const (
		selectExpiry  = "SELECT keep_until FROM {p}visitors WHERE id = ? {for update}"
		insertVisitor = "INSERT INTO {p}visitors (id, keep_until) VALUES (?, ?)"
	)

	// The expiry stays invalid if there is no row.
	var expiry sql.NullInt64
	if err := t.query(selectExpiry, []any{id}, scanInto(&expiry)); err != nil {
		return err
	}
	if expiry.Valid && expiry.Int64 > time.Now().UnixMilli() {
		return nil
	}

	// The new visitor must not inherit the values of one that has expired but has not been pruned.
	if expiry.Valid {
		if err := t.deleteVisitors([][]byte{id}); err != nil {
			return err
		}
	}

	return t.exec(insertVisitor, id, expiryMillis(keepUntil))
}

func (t *tx) keepVisitorUntil(id []byte, keepUntil time.Time) error {
	return t.exec("UPDATE {p}visitors SET keep_until = ? WHERE id = ?", expiryMillis(keepUntil), id)
}

// ClaimVisitor implements [store.ValueStore]. It makes the claim in one transaction.
func (s *Store) ClaimVisitor(ctx context.Context, c store.Claim) (map[string][]byte, error) {
	holderKey := visitorHolderKey(c.Visitor[:])

	var values map[string][]byte
	claimAndRead := func(t *tx) error {
		err := t.claimVisitor(c)
		if err != nil {
			return err
		}

		values, err = t.readAllValues(holderKey)
		return err
	}

	if err := s.write(ctx, holderKey, ordinaryLane, claimAndRead); err != nil {
		return nil, err
	}
	return values, nil
}

// claimVisitor gives the visitor to c.Owner. It returns [store.ErrNotFound] if the visitor is
// unknown, has expired, or has been claimed by another owner.
func (t *tx) claimVisitor(c store.Claim) error {
	const (
		claimIfUnclaimed = "UPDATE {p}visitors SET claimed_by = ?, keep_until = ? " +
			"WHERE id = ? AND keep_until > ? AND claimed_by IS NULL"

		selectClaim = "SELECT TRUE FROM {p}visitors WHERE id = ? AND keep_until > ? AND claimed_by = ?"
	)

	id := c.Visitor[:]
	owner := c.Owner[:]
	now := t.now.UnixMilli()

	if err := t.exec(claimIfUnclaimed, owner, expiryMillis(c.KeepUntil), id, now); err != nil {
		return err
	}

	// The owner's claim counts whether this call made it or an earlier one did.
	var claimedByOwner bool
	if err := t.query(selectClaim, []any{id, now, owner}, scanInto(&claimedByOwner)); err != nil {
		return err
	}

	if !claimedByOwner {
		return store.ErrNotFound
	}
	return nil
}

// readAllValues returns the data of a holder's values by name.
func (t *tx) readAllValues(holderKey []byte) (map[string][]byte, error) {
	const selectValues = "SELECT name, data FROM {p}values WHERE holder = ?"

	values := map[string][]byte{}
	err := t.query(selectValues, []any{holderKey}, func(scan scanner) error {
		var name, data []byte
		if err := scan(&name, &data); err != nil {
			return err
		}

		values[string(name)] = data
		return nil
	})
	return values, err
}
