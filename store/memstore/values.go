package memstore

import (
	"bytes"
	"container/heap"
	"context"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
)

// A valueMap holds the values of one session or visitor by name. The zero valueMap is ready to use.
type valueMap map[string]store.Value

// set stores a copy of data under name.
func (m *valueMap) set(name string, data []byte, revision uint64) {
	if *m == nil {
		*m = valueMap{}
	}
	(*m)[name] = store.Value{Data: bytes.Clone(data), Revision: revision}
}

// describe returns what [change.CheckValue] needs to know about the values.
func (m *valueMap) describe() []change.Stored {
	var stored []change.Stored
	for name, value := range *m {
		stored = append(stored, change.Stored{
			Name:     name,
			Size:     len(value.Data),
			Revision: value.Revision,
		})
	}
	return stored
}

// A visitor holds values that belong to no session.
type visitor struct {
	id        store.Visitor
	values    valueMap
	keepUntil time.Time

	// claimedBy is the identity that took the values over when it signed in, or zero.
	claimedBy store.Owner

	// queueIndex is the visitor's position in Store.visitorQueue.
	queueIndex int
}

func (v *visitor) deadline() time.Time {
	return v.keepUntil
}

func (v *visitor) setQueueIndex(i int) {
	v.queueIndex = i
}

func (v *visitor) expired(now time.Time) bool {
	return !now.Before(v.keepUntil)
}

func (v *visitor) claimed() bool {
	return v.claimedBy != store.Owner{}
}

// findVisitor returns the visitor with the given id, or nil if it is unknown or has expired.
// Every look-up has to go through it, because an expired visitor stays in the map until the next write.
func (s *Store) findVisitor(id store.Visitor, now time.Time) *visitor {
	v := s.visitors.items[id]
	if v == nil || v.expired(now) {
		return nil
	}
	return v
}

// valuesOf returns the values of a holder, or nil if the holder is unknown or has ended.
func (s *Store) valuesOf(h store.Holder, now time.Time) *valueMap {
	if h.Visitor != (store.Visitor{}) {
		v := s.findVisitor(h.Visitor, now)
		if v == nil || v.claimed() {
			return nil
		}
		return &v.values
	}

	e := s.byID.items[h.Session]
	if e == nil || e.owner != h.Owner {
		return nil
	}
	if e.expired(now) || !e.record.Session.Active {
		return nil
	}
	return &e.values
}

// Values implements [store.ValueStore].
func (s *Store) Values(_ context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()

	values := s.valuesOf(q.Holder, time.Now())
	if values == nil {
		return nil, store.ErrNotFound
	}

	found := map[string]store.Value{}
	for name, value := range *values {
		if q.Name == "" || q.Name == name {
			found[name] = value
		}
	}
	return found, nil
}

// WriteValue implements [store.ValueStore].
func (s *Store) WriteValue(_ context.Context, c store.ValueChange) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	now := time.Now()
	s.sweep(now)

	if len(c.Data) > store.MaxValueBytes {
		return store.ErrTooLarge
	}
	if c.Holder.Visitor != (store.Visitor{}) {
		return s.writeVisitorValue(c, now)
	}

	values := s.valuesOf(c.Holder, now)
	if values == nil {
		return store.ErrNotFound
	}
	return s.changeValue(values, c)
}

// writeVisitorValue is [Store.WriteValue] for a visitor.
func (s *Store) writeVisitorValue(c store.ValueChange, now time.Time) error {
	v := s.findVisitor(c.Holder.Visitor, now)
	isNew := v == nil && c.NewVisitor
	if isNew {
		v = &visitor{id: c.Holder.Visitor, keepUntil: c.KeepUntil}
	}

	// A new visitor has already expired if the change gives it no time.
	if v == nil || v.expired(now) || v.claimed() {
		return store.ErrNotFound
	}

	if err := s.changeValue(&v.values, c); err != nil {
		return err
	}

	// A new visitor is stored last, so that a refused write leaves nothing behind. The sweep
	// has already removed any expired visitor with the same id.
	if isNew {
		s.visitors.set(v.id, v)
		heap.Push(&s.visitorQueue, v)
		return nil
	}

	if !c.KeepUntil.IsZero() {
		s.keepVisitorUntil(v, c.KeepUntil)
	}
	return nil
}

// keepVisitorUntil moves the deadline of a stored visitor.
func (s *Store) keepVisitorUntil(v *visitor, keepUntil time.Time) {
	v.keepUntil = keepUntil
	heap.Fix(&s.visitorQueue, v.queueIndex)
}

// changeValue sets or deletes one value, unless the change's condition or a limit forbids it.
func (s *Store) changeValue(values *valueMap, c store.ValueChange) error {
	if err := change.CheckValue(c, values.describe()); err != nil {
		return err
	}

	if c.Data == nil {
		delete(*values, c.Name)
		return nil
	}

	values.set(c.Name, c.Data, s.nextRevision())
	return nil
}

// ClaimVisitor implements [store.ValueStore].
func (s *Store) ClaimVisitor(_ context.Context, c store.Claim) (map[string][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()

	v := s.findVisitor(c.Visitor, time.Now())
	if v == nil {
		return nil, store.ErrNotFound
	}

	// The first claim decides who may have the values, and for how long.
	if !v.claimed() {
		v.claimedBy = c.Owner
		s.keepVisitorUntil(v, c.KeepUntil)
	}
	if v.claimedBy != c.Owner {
		return nil, store.ErrNotFound
	}

	values := map[string][]byte{}
	for name, value := range v.values {
		values[name] = value.Data
	}
	return values, nil
}
