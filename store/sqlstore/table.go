package sqlstore

import (
	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// sessionTable implements [change.Table] inside a transaction.
type sessionTable struct {
	*tx

	// changes collects the sessions whose watchers must be woken after the commit.
	changes *changeSet

	// deletesDamaged is set for a change that revokes, which is how a damaged row is cleared away.
	deletesDamaged bool
}

func (t sessionTable) ByID(id uuid.UUID) (*store.Record, error) {
	return t.lockRecord(byID, id[:])
}

func (t sessionTable) ByToken(token store.TokenKey) (*store.Record, error) {
	found, err := t.lockRecord(byCurrentToken, token.Hash[:])
	if found != nil || err != nil {
		return found, err
	}
	return t.lockRecord(byRetiredToken, token.Hash[:])
}

func (t sessionTable) Unrevoked(owner store.Owner, ignoreUpTo int) ([]*store.Record, error) {
	const unrevoked = byOwner + " AND active = TRUE"

	// Counting the rows is much cheaper than reading them, and most logins are under the limit.
	if ignoreUpTo > 0 {
		var count int
		err := t.query("SELECT COUNT(*) FROM {p}sessions WHERE "+unrevoked, []any{owner[:]}, scanInto(&count))
		if err != nil {
			return nil, err
		}
		if count <= ignoreUpTo {
			return nil, nil
		}
	}

	// A damaged row lets nobody in, so it does not count toward a limit.
	records, _, err := t.lockRecords(unrevoked, owner[:])
	return records, err
}

// lockRecord is [sessionTable.lockRecords] for a condition that at most one row meets.
func (t sessionTable) lockRecord(condition string, key []byte) (*store.Record, error) {
	records, sawDamaged, err := t.lockRecords(condition, key)
	if sawDamaged {
		return nil, errDamaged
	}
	if err != nil || len(records) == 0 {
		return nil, err
	}
	return records[0], nil
}

// lockRecords reads and locks the rows that meet the condition. It deletes the expired ones, because
// the change may need their ids or tokens again. It deletes damaged rows too if t.deletesDamaged is
// set, and otherwise skips them and sets sawDamaged.
func (t sessionTable) lockRecords(
	condition string, key []byte,
) (records []*store.Record, sawDamaged bool, err error) {
	var toDelete [][]byte
	readRow := func(scan scanner) error {
		var row sessionRow
		if err := row.scan(scan); err != nil {
			return err
		}

		rec, err := row.decode()
		switch {
		case err != nil && !t.deletesDamaged:
			sawDamaged = true
		case rec == nil:
			toDelete = append(toDelete, row.id)
			t.changes.add(idFromColumn(row.id))
		default:
			records = append(records, rec)
		}
		return nil
	}

	selectRows := "SELECT " + rowColumns + " FROM {p}sessions WHERE " + condition + " {for update}"
	if err := t.query(selectRows, []any{key}, readRow); err != nil {
		return nil, false, err
	}

	err = t.deleteSessions(toDelete)
	return records, sawDamaged, err
}

func (t sessionTable) Insert(owner store.Owner, rec *store.Record, values map[string][]byte) error {
	// announce_until is zero, because nobody can be watching a session that did not exist.
	const insertSession = "INSERT INTO {p}sessions " +
		"(id, token, owner, active, revision, keep_until, announce_until, session_data, identity_data) " +
		"VALUES (?, ?, ?, ?, ?, ?, 0, ?, ?)"

	id := rec.Session.ID[:]
	keepUntil := expiryMillis(rec.KeepUntil)
	sessionData, identityData := encodeRecord(rec)

	err := t.exec(insertSession,
		id, rec.Token.Hash[:], owner[:], rec.Session.Active, t.revision, keepUntil, sessionData, identityData)
	if err != nil {
		return err
	}

	for name, data := range values {
		if err := t.insertValue(sessionHolderKey(id), name, data); err != nil {
			return err
		}
	}
	return nil
}

func (t sessionTable) Replace(old, rec *store.Record, quiet bool) error {
	const (
		assignments = "token = ?, active = ?, revision = ?, keep_until = ?, session_data = ?, identity_data = ?"

		updateQuietly     = "UPDATE {p}sessions SET " + assignments + " WHERE id = ?"
		updateAndAnnounce = "UPDATE {p}sessions SET announce_until = ?, " + assignments + " WHERE id = ?"
	)

	id := rec.Session.ID[:]
	if old.Token.Hash != rec.Token.Hash {
		if err := t.retireToken(id, old.Token); err != nil {
			return err
		}
	}

	keepUntil := expiryMillis(rec.KeepUntil)
	sessionData, identityData := encodeRecord(rec)
	args := []any{rec.Token.Hash[:], rec.Session.Active, t.revision, keepUntil, sessionData, identityData, id}

	if quiet {
		return t.exec(updateQuietly, args...)
	}

	t.changes.add(rec.Session.ID)
	args = append([]any{t.announceUntil()}, args...)
	return t.exec(updateAndAnnounce, args...)
}

// retireToken adds a token to the session's retired tokens, and keeps the last [store.RetiredTokens].
func (t sessionTable) retireToken(sessionID []byte, token store.TokenKey) error {
	const (
		ageTokens    = "UPDATE {p}retired_tokens SET age = age + 1 WHERE session_id = ?"
		deleteTokens = "DELETE FROM {p}retired_tokens WHERE session_id = ? AND (age >= ? OR token = ?)"
		insertToken  = "INSERT INTO {p}retired_tokens (token, session_id, age) VALUES (?, ?, 0)"
	)

	if err := t.exec(ageTokens, sessionID); err != nil {
		return err
	}

	// The token itself is deleted too, in case it has been retired before.
	if err := t.exec(deleteTokens, sessionID, store.RetiredTokens, token.Hash[:]); err != nil {
		return err
	}

	return t.exec(insertToken, token.Hash[:], sessionID)
}

func (t sessionTable) Revoke(records []*store.Record) error {
	const revokeSessions = "UPDATE {p}sessions SET active = FALSE, revision = ?, announce_until = ? WHERE id IN"

	ids := make([][]byte, len(records))
	for i, rec := range records {
		ids[i] = rec.Session.ID[:]
		t.changes.add(rec.Session.ID)
	}

	if err := t.execIn(revokeSessions, ids, t.revision, t.announceUntil()); err != nil {
		return err
	}
	return t.deleteValues(ids, sessionHolderKey)
}

func (t sessionTable) SetIdentity(owner store.Owner, id *store.Identity) error {
	const updateIdentity = "UPDATE {p}sessions SET identity_data = ?, revision = ?, announce_until = ? " +
		"WHERE owner = ?"

	t.changes.all = true
	return t.exec(updateIdentity, record.EncodeIdentity(id), t.revision, t.announceUntil(), owner[:])
}
