package memstore

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Find implements [store.Store].
func (s *Store) Find(_ context.Context, q store.Query) (*store.Record, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	e := s.lookUp(q)
	if e == nil || e.expired(time.Now()) {
		return nil, store.ErrNotFound
	}
	if q.Owner != (store.Owner{}) && q.Owner != e.owner {
		return nil, store.ErrNotFound
	}
	return e.record, nil
}

// lookUp returns the entry with the query's token or id, or nil. The entry may have expired.
func (s *Store) lookUp(q store.Query) *entry {
	if q.Token == (store.TokenKey{}) {
		return s.byID.items[q.ID]
	}
	return s.byToken.items[q.Token.Hash]
}

// List implements [store.Store]. Pages are in the order of session ids.
func (s *Store) List(_ context.Context, q store.ListQuery) ([]*store.Record, string, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	if q.Owner == (store.Owner{}) {
		return s.listPage(q)
	}
	return s.listOwner(q.Owner), "", nil
}

// listOwner returns all records of one identity.
func (s *Store) listOwner(owner store.Owner) []*store.Record {
	g := s.byOwner.items[owner]
	if g == nil {
		return nil
	}

	now := time.Now()
	var records []*store.Record
	for _, e := range oldestFirst(g.all) {
		if !e.expired(now) {
			records = append(records, e.record)
		}
	}
	return records
}

// listPage returns one page of everyone's records. A cursor is the last id on the page before.
func (s *Store) listPage(q store.ListQuery) (records []*store.Record, next string, err error) {
	var after uuid.UUID
	if q.Cursor != "" {
		if err := after.UnmarshalText([]byte(q.Cursor)); err != nil {
			return nil, "", store.ErrBadCursor
		}
	}

	limit := max(q.Limit, 1)
	now := time.Now()

	// The loop keeps only the records with the smallest ids, so that it need not sort the whole
	// store. It keeps one more than the limit, which shows whether another page follows.
	for id, e := range s.byID.items {
		if e.expired(now) || compareIDs(id, after) <= 0 {
			continue
		}

		records = insertByID(records, e.record)
		if len(records)-1 > limit {
			records = records[:limit+1]
		}
	}

	if len(records) <= limit {
		return records, "", nil
	}

	last := records[limit-1]
	return records[:limit], last.Session.ID.String(), nil
}

// insertByID inserts a record into a slice that is sorted by session id.
func insertByID(sorted []*store.Record, record *store.Record) []*store.Record {
	i, _ := slices.BinarySearchFunc(sorted, record, func(a, b *store.Record) int {
		return compareIDs(a.Session.ID, b.Session.ID)
	})
	return slices.Insert(sorted, i, record)
}

func compareIDs(a, b uuid.UUID) int {
	return bytes.Compare(a[:], b[:])
}
