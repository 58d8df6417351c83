package sqlstore

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

const (
	recordWhere = "active, revision, session_data, identity_data, token, owner, id, {now} FROM {p}sessions WHERE "
	hasID       = "id = ?"
	hadToken    = "id = (SELECT session_id FROM {p}retired_tokens WHERE token = ?)"
)

// row is a record's columns. The bytes belong to the driver until the next row.
type row struct {
	active            damageable[bool]
	revision          damageable[int64]
	session, identity sql.RawBytes

	token, owner, id []byte
	databaseNow      int64
}

// damageable is a column that is left invalid, and fails no query, if it has the wrong type.
type damageable[T bool | int64] struct{ sql.Null[T] }

func (d *damageable[T]) Scan(value any) error {
	if d.V, d.Valid = value.(T); !d.Valid && d.Null.Scan(value) != nil {
		d.Valid = false
	}
	return nil
}

var errDamaged = fmt.Errorf("sqlstore: %w", store.ErrDamaged)

func (r *row) scan(scan scanner) error {
	return scan(&r.active, &r.revision, &r.session, &r.identity, &r.token, &r.owner, &r.id, &r.databaseNow)
}

// decode returns nil for a record that is past its KeepUntil.
func (r *row) decode() (*store.Record, error) {
	var token store.TokenKey
	copy(token.Owner[:], r.owner)
	copy(token.Hash[:], r.token)
	return r.decodeFor(token, earlier(r.databaseNow))
}

func (r *row) decodeFor(token store.TokenKey, now time.Time) (*store.Record, error) {
	found, err := record.Decode(string(r.session)+string(r.identity), token.Owner, token.Hash)
	if err != nil || !r.active.Valid || !r.revision.Valid {
		return nil, errDamaged
	}
	found.Session.Active, found.Revision = r.active.V, uint64(r.revision.V)
	if !now.Before(found.KeepUntil) {
		return nil, nil
	}
	return found, nil
}

// Find implements [store.Store]. A token that is current takes one query.
func (s *Store) Find(ctx context.Context, q store.Query) (found *store.Record, err error) {
	err = s.call(ctx, func(ctx context.Context) error {
		condition, key := hasID, q.ID[:]
		if q.Token != (store.TokenKey{}) {
			if found, err = s.findCurrent(ctx, q.Token); found != nil || err != nil {
				return err
			}
			condition, key = hadToken, q.Token.Hash[:]
		}
		return s.query(ctx, "SELECT {standing}, "+recordWhere+condition, []any{key}, func(scan scanner) (err error) {
			var r row
			if err = r.scan(scan); err == nil && (q.Owner == store.Owner{} || bytes.Equal(r.owner, q.Owner[:])) {
				found, err = r.decode()
			}
			return err
		})
	})
	if err != nil || found == nil {
		return nil, cmp.Or(err, store.ErrNotFound)
	}
	return found, nil
}

func (s *Store) findCurrent(ctx context.Context, token store.TokenKey) (found *store.Record, err error) {
	const text = "SELECT {standing}, active, revision, session_data, identity_data FROM {p}sessions WHERE token = ?"
	err = s.withConn(ctx, func(conn connection) error {
		_, err := s.queryPrimary(ctx, conn, text, []any{token.Hash[:]}, func(scan scanner) (err error) {
			var r row
			if err = scan(&r.active, &r.revision, &r.session, &r.identity); err == nil {
				found, err = r.decodeFor(token, time.Now())
			}
			return err
		})
		return err
	})
	return found, err
}

// List implements [store.Store]. Pages are in the order of session ids, and the cursor is the last.
func (s *Store) List(ctx context.Context, q store.ListQuery) (records []*store.Record, next string, err error) {
	condition, args, paging := "owner = ?", []any{q.Owner[:]}, q.Owner == store.Owner{}
	limit := max(q.Limit, 1)
	if paging {
		var after uuid.UUID
		if q.Cursor != "" && after.UnmarshalText([]byte(q.Cursor)) != nil {
			return nil, "", store.ErrBadCursor
		}
		condition, args = "id > ? ORDER BY id LIMIT ?", []any{after[:], limit}
	}
	err = s.call(ctx, func(ctx context.Context) error {
		records, next = nil, ""
		seen := 0
		return s.query(ctx, "SELECT {standing}, "+recordWhere+condition, args, func(scan scanner) error {
			var r row
			if err := r.scan(scan); err != nil {
				return err
			}
			if seen++; paging && seen == limit {
				next = hex.EncodeToString(r.id)
			}
			if found, _ := r.decode(); found != nil { // a damaged one fails only its own session
				records = append(records, found)
			}
			return nil
		})
	})
	if err != nil {
		return nil, "", err
	}
	return records, next, nil
}
