package sqlstore

import (
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// Apply implements [store.Store], in one transaction.
func (s *Store) Apply(ctx context.Context, c store.Change) (result store.Result, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		if c.Owner == (store.Owner{}) && len(c.Revoke) == 1 { // an imported token, whose owner's lock is needed
			hash := c.Revoke[0].Hash[:]
			err := s.query(ctx, "SELECT {standing}, owner FROM {p}sessions WHERE token = ? UNION ALL SELECT {standing}, owner FROM {p}sessions WHERE "+hadToken,
				[]any{hash, hash}, func(scan scanner) error {
					var owner []byte
					err := scan(&owner)
					copy(c.Owner[:], owner)
					return err
				})
			if err != nil || c.Owner == (store.Owner{}) {
				return err
			}
		}
		return s.transact(ctx, c.Owner[:], func(t *tx) (err error) {
			result, err = change.Apply(table{t, c.RevokeAll || len(c.Revoke) > 0}, c, t.now)
			return err
		})
	})
	if err != nil {
		return store.Result{}, err
	}
	if !c.Quiet && (c.Add == nil || len(result.Revoked)+len(result.Evicted) > 0) {
		s.watchers.wake(c.Owner)
	}
	if c.Add != nil {
		s.pruneIfDue(ctx)
	}
	return result, nil
}

// table implements [change.Table].
type table struct {
	*tx
	clearsDamage bool // revoking is how a damaged record is cleared away
}

// find deletes the expired rows that it meets, since their keys may be needed again.
func (t table) find(condition string, key []byte) (records []*store.Record, damaged bool, err error) {
	var garbage [][]byte
	err = t.query("SELECT "+recordWhere+condition+" {for update}", []any{key}, func(scan scanner) error {
		var r row
		if err := r.scan(scan); err != nil {
			return err
		}
		switch found, err := r.decode(); {
		case err != nil && !t.clearsDamage:
			damaged = true
		case found == nil:
			garbage = append(garbage, r.id)
		default:
			records = append(records, found)
		}
		return nil
	})
	if err != nil {
		return nil, false, err
	}
	return records, damaged, t.deleteSessions(garbage)
}

func (t table) findOne(condition string, key []byte) (*store.Record, error) {
	records, damaged, err := t.find(condition, key)
	if damaged {
		return nil, errDamaged
	} else if len(records) == 0 {
		return nil, err
	}
	return records[0], err
}

func (t table) ByID(id uuid.UUID) (*store.Record, error) { return t.findOne(hasID, id[:]) }

func (t table) ByToken(token store.TokenKey) (*store.Record, error) {
	if found, err := t.findOne("token = ?", token.Hash[:]); found != nil || err != nil {
		return found, err
	}
	return t.findOne(hadToken, token.Hash[:])
}

func (t table) Unrevoked(owner store.Owner, ignoreUpTo int) ([]*store.Record, error) {
	const condition = "owner = ? AND active = TRUE"
	if ignoreUpTo > 0 {
		var count int
		err := t.query("SELECT COUNT(*) FROM {p}sessions WHERE "+condition, []any{owner[:]}, func(scan scanner) error { return scan(&count) })
		if err != nil || count <= ignoreUpTo {
			return nil, err
		}
	}
	records, _, err := t.find(condition, owner[:]) // a damaged one lets nobody in, so it takes no place
	return records, err
}

// encode splits a record where the identity begins, so that one statement can replace that.
func encode(r *store.Record) (session, identity []byte) {
	whole := record.Encode(r, 0)
	split := len(whole) - len(record.EncodeIdentity(&r.Session.Identity))
	return whole[:split], whole[split:]
}

func millis(t time.Time) int64 { return int64(record.CeilMillis(t)) }

func (t table) Insert(owner store.Owner, r *store.Record, values map[string][]byte) error {
	session, identity := encode(r)
	err := t.exec(`INSERT INTO {p}sessions (id, token, owner, active, revision, keep_until, announce_until, session_data, identity_data)
		VALUES (?, ?, ?, ?, ?, ?, 0, ?, ?)`, r.Session.ID[:], r.Token.Hash[:], owner[:], r.Session.Active, t.revision, millis(r.KeepUntil), session, identity)
	for name, data := range values {
		if err == nil {
			err = t.insertValue(sessionHolder(r.Session.ID[:]), name, data)
		}
	}
	return err
}

func (t table) Replace(old, r *store.Record, quiet bool) error {
	id := r.Session.ID[:]
	if old.Token.Hash != r.Token.Hash {
		if err := t.retire(id, old.Token); err != nil {
			return err
		}
	}
	session, identity := encode(r)
	set, args := "", []any{r.Token.Hash[:], r.Session.Active, t.revision, millis(r.KeepUntil), session, identity, id}
	if !quiet {
		set, args = "announce_until = ?, ", append([]any{t.announceUntil()}, args...)
	}
	return t.exec("UPDATE {p}sessions SET "+set+"token = ?, active = ?, revision = ?, keep_until = ?, session_data = ?, identity_data = ? WHERE id = ?", args...)
}

func (t table) retire(id []byte, token store.TokenKey) error {
	if err := t.exec("UPDATE {p}retired_tokens SET age = age + 1 WHERE session_id = ?", id); err != nil {
		return err
	}
	if err := t.exec("DELETE FROM {p}retired_tokens WHERE session_id = ? AND (age >= ? OR token = ?)", id, store.RetiredTokens, token.Hash[:]); err != nil {
		return err
	}
	return t.exec("INSERT INTO {p}retired_tokens (token, session_id, age) VALUES (?, ?, 0)", token.Hash[:], id)
}

func (t table) Revoke(records []*store.Record) error {
	ids := make([][]byte, len(records))
	for i, r := range records {
		ids[i] = r.Session.ID[:]
	}
	if err := t.execIn("UPDATE {p}sessions SET active = FALSE, revision = ?, announce_until = ? WHERE id IN", ids, t.revision, t.announceUntil()); err != nil {
		return err
	}
	return t.deleteValues(ids, sessionHolder)
}

func (t table) SetIdentity(owner store.Owner, id *store.Identity) error {
	return t.exec("UPDATE {p}sessions SET identity_data = ?, revision = ?, announce_until = ? WHERE owner = ?",
		record.EncodeIdentity(id), t.revision, t.announceUntil(), owner[:])
}
