package sqlstore

import (
	"bytes"
	"context"
	"encoding/hex"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// selectSessionsWhere begins a query for whole rows outside a transaction. A condition completes it.
const selectSessionsWhere = "SELECT {state}, " + rowColumns + " FROM {p}sessions WHERE "

// Find implements [store.Store]. Finding a session by its current token takes one query.
func (s *Store) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	var found *store.Record
	err := s.call(ctx, func(ctx context.Context) (err error) {
		found, err = s.find(ctx, &q)
		return err
	})
	if err != nil {
		return nil, err
	}

	if found == nil {
		return nil, store.ErrNotFound
	}

	// A watcher reads its session afresh once it is watching. Other reads need not take the mutex.
	if q.Fresh {
		s.watchers.identify(q.Token, &found.Session)
	}
	return found, nil
}

// find makes one attempt at the query. It returns nil if there is no such record.
func (s *Store) find(ctx context.Context, q *store.Query) (*store.Record, error) {
	if q.Token == (store.TokenKey{}) {
		return s.findWhere(ctx, byID, q.ID[:], q.Owner)
	}

	found, err := s.findByCurrentToken(ctx, q.Token)
	if found != nil || err != nil {
		return found, err
	}
	return s.findWhere(ctx, byRetiredToken, q.Token.Hash[:], q.Owner)
}

// findByCurrentToken serves most requests, so it selects no more columns than it needs.
//
// A nil record does not prove that there is none, because an empty answer is not checked for having
// come from a standby. The caller's query for a retired token makes that check.
func (s *Store) findByCurrentToken(ctx context.Context, token store.TokenKey) (*store.Record, error) {
	const selectRecord = "SELECT {state}, active, revision, session_data, identity_data " +
		"FROM {p}sessions WHERE " + byCurrentToken

	var found *store.Record
	readRow := func(scan scanner) error {
		var row sessionRow
		err := scan(&row.active, &row.revision, &row.sessionData, &row.identityData)
		if err != nil {
			return err
		}

		found, err = row.decodeWith(token, time.Now())
		return err
	}

	err := s.withConn(ctx, func(conn connection) error {
		_, err := s.queryCheckingRows(ctx, conn, selectRecord, []any{token.Hash[:]}, readRow)
		return err
	})
	return found, err
}

// findWhere returns the record that meets the condition, or nil. Unless owner is zero, it ignores a
// record that belongs to anyone else.
func (s *Store) findWhere(
	ctx context.Context, condition string, key []byte, owner store.Owner,
) (*store.Record, error) {
	var found *store.Record
	err := s.query(ctx, selectSessionsWhere+condition, []any{key}, func(scan scanner) error {
		var row sessionRow
		err := row.scan(scan)
		if err != nil {
			return err
		}

		if owner != (store.Owner{}) && !bytes.Equal(row.owner, owner[:]) {
			return nil
		}

		found, err = row.decode()
		return err
	})
	return found, err
}

// List implements [store.Store]. Pages are in the order of session ids. A page may hold fewer
// records than the limit even if it is not the last.
func (s *Store) List(ctx context.Context, q store.ListQuery) (records []*store.Record, next string, err error) {
	if q.Owner == (store.Owner{}) {
		return s.listPage(ctx, q.Cursor, max(q.Limit, 1))
	}

	list, err := s.listWhere(ctx, byOwner, q.Owner[:])
	if err != nil {
		return nil, "", err
	}
	return list.records, "", nil
}

// listPage returns one page of everyone's records. A cursor is the last id on the page before.
func (s *Store) listPage(ctx context.Context, cursor string, limit int) ([]*store.Record, string, error) {
	var after uuid.UUID
	if cursor != "" {
		if err := after.UnmarshalText([]byte(cursor)); err != nil {
			return nil, "", store.ErrBadCursor
		}
	}

	page, err := s.listWhere(ctx, "id > ? ORDER BY id LIMIT ?", after[:], limit)
	if err != nil {
		return nil, "", err
	}

	if page.rowsRead < limit {
		return page.records, "", nil
	}
	return page.records, hex.EncodeToString(page.lastID), nil
}

// A listing is the result of [Store.listWhere].
type listing struct {
	// records leaves out the rows that are expired or damaged.
	records []*store.Record

	// rowsRead and lastID include those rows, so that paging moves past them.
	rowsRead int
	lastID   []byte
}

// listWhere reads the sessions that meet the condition.
func (s *Store) listWhere(ctx context.Context, condition string, args ...any) (listing, error) {
	var list listing
	readRow := func(scan scanner) error {
		var row sessionRow
		if err := row.scan(scan); err != nil {
			return err
		}

		list.rowsRead++
		list.lastID = row.id

		// A damaged row should fail only the requests of its own session, so the error is dropped.
		rec, _ := row.decode()
		if rec != nil {
			list.records = append(list.records, rec)
		}
		return nil
	}

	err := s.call(ctx, func(ctx context.Context) error {
		list = listing{}
		return s.query(ctx, selectSessionsWhere+condition, args, readRow)
	})
	return list, err
}
