package memstore

import (
	"container/heap"
	"context"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
)

// Apply implements [store.Store].
func (s *Store) Apply(_ context.Context, c store.Change) (store.Result, error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	// The sweep removes every expired session, so the table's methods need not check for any.
	now := time.Now()
	s.sweep(now)

	return change.Apply(table{Store: s}, c, now)
}

// table implements [change.Table]. Its user must hold the store's lock.
type table struct {
	*Store
}

func (t table) ByID(id uuid.UUID) (*store.Record, error) {
	return recordOf(t.byID.items[id]), nil
}

func (t table) ByToken(token store.TokenKey) (*store.Record, error) {
	return recordOf(t.byToken.items[token.Hash]), nil
}

// recordOf returns the entry's record, or nil if e is nil.
func recordOf(e *entry) *store.Record {
	if e == nil {
		return nil
	}
	return e.record
}

func (t table) Unrevoked(owner store.Owner, ignoreUpTo int) ([]*store.Record, error) {
	g := t.byOwner.items[owner]
	if g == nil || len(g.unrevoked.items) <= ignoreUpTo {
		return nil, nil
	}

	var records []*store.Record
	for _, e := range oldestFirst(g.unrevoked) {
		records = append(records, e.record)
	}
	return records, nil
}

func (t table) Insert(owner store.Owner, record *store.Record, values map[string][]byte) error {
	e := &entry{
		record:   record,
		owner:    owner,
		sequence: t.lastRevision,
	}
	for name, data := range values {
		e.values.set(name, data, t.nextRevision())
	}

	g := t.byOwner.items[owner]
	if g == nil {
		g = &group{}
		t.byOwner.set(owner, g)
	}

	g.all.set(e, struct{}{})
	t.byID.set(record.Session.ID, e)
	heap.Push(&t.entryQueue, e)

	// No watcher is woken, because nobody can be watching a session that did not exist.
	t.setRecord(e, *record)
	return nil
}

func (t table) Replace(old, record *store.Record, quiet bool) error {
	e := t.byID.items[old.Session.ID]
	t.setRecord(e, *record)

	if !quiet {
		t.wakeWatchers(e.owner)
	}
	return nil
}

func (t table) Revoke(records []*store.Record) error {
	for _, record := range records {
		revoked := *record
		revoked.Session.Active = false

		e := t.byID.items[record.Session.ID]
		t.setRecord(e, revoked)
		t.wakeWatchers(e.owner)
	}
	return nil
}

func (t table) SetIdentity(owner store.Owner, id *store.Identity) error {
	g := t.byOwner.items[owner]
	if g == nil {
		return nil
	}

	for e := range g.all.items {
		updated := *e.record
		updated.Session.Identity = *id
		t.setRecord(e, updated)
	}

	t.wakeWatchers(owner)
	return nil
}

// setRecord stores record in e under a new revision, and updates the indexes that depend on it.
func (s *Store) setRecord(e *entry, record store.Record) {
	record.Revision = s.nextRevision()
	e.record = &record

	heap.Fix(&s.entryQueue, e.queueIndex)
	s.indexToken(e, record.Token.Hash)

	g := s.byOwner.items[e.owner]
	if record.Session.Active {
		g.unrevoked.set(e, struct{}{})
		return
	}

	g.unrevoked.remove(e)
	e.values = nil
}

// indexToken makes token lead to e. If e then has too many retired tokens, it loses the oldest.
func (s *Store) indexToken(e *entry, token tokenHash) {
	if s.byToken.items[token] == e {
		return
	}

	s.byToken.set(token, e)
	e.tokens = append(e.tokens, token)

	retired := len(e.tokens) - 1
	if retired > store.RetiredTokens {
		s.byToken.remove(e.tokens[0])
		e.tokens = slices.Delete(e.tokens, 0, 1)
	}
}
