// Package expiring keeps small records that belong to no session and expire by themselves, such
// as counts of guesses, saved results of a login, drafts, and the marks of visitors who have
// signed in.
//
// A store has no special support for them. Each record is the only value of a visitor that no
// browser has a cookie for. The package may import only store.
package expiring

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Store is what a [Record] needs of a [store.ValueStore]. Package lifecycle implements it, and
// logs the store's failures.
type Store interface {
	Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error)
	WriteValue(ctx context.Context, c store.ValueChange) error

	// RetryConflicts calls write again for as long as it returns [store.ErrConflict].
	RetryConflicts(ctx context.Context, write func() error) error
}

// A Key finds a record. It is the first 16 bytes of a hash of what the record is about.
type Key [16]byte

// A Record is the place of one record in a store. There may or may not be data in that place.
type Record struct {
	store  Store
	holder store.Holder
	name   string
}

// At returns the record under key. The name says what kind of record it is, and in which format.
func At(st Store, key Key, name string) Record {
	return Record{
		store:  st,
		holder: store.Holder{Visitor: store.Visitor(key)},
		name:   name,
	}
}

// Content is what is written to a record. The zero Content deletes the record.
type Content struct {
	Data      []byte
	ExpiresAt time.Time
}

// Get returns the record's data and its revision. Both are zero if there is no record.
func (r Record) Get(ctx context.Context) (store.Value, error) {
	values, err := r.store.Values(ctx, store.ValueQuery{Holder: r.holder, Name: r.name})
	if errors.Is(err, store.ErrNotFound) {
		return store.Value{}, nil
	}
	if err != nil {
		return store.Value{}, err
	}
	return values[r.name], nil
}

// Put writes the record, whatever it held before.
func (r Record) Put(ctx context.Context, content Content) error {
	err := r.store.WriteValue(ctx, r.change(content))
	if errors.Is(err, store.ErrNotFound) && content.Data == nil {
		return nil
	}
	return err
}

// Delete removes the record, if there is one.
func (r Record) Delete(ctx context.Context) error {
	return r.Put(ctx, Content{})
}

// PutIfUnchanged writes the record only if it still has the revision that [Record.Get] returned.
// Otherwise it returns [store.ErrConflict]. A revision of zero expects that there is no record.
func (r Record) PutIfUnchanged(ctx context.Context, revision uint64, content Content) error {
	if revision == 0 && content.Data == nil {
		return nil
	}

	change := r.change(content)
	change.IfUnchanged = true
	change.Revision = revision

	err := r.store.WriteValue(ctx, change)
	if errors.Is(err, store.ErrNotFound) && content.Data == nil {
		// The record has expired since it was read, which is a change too.
		return store.ErrConflict
	}
	return err
}

// Update changes the record atomically. It calls edit with the record's data, or with nil if there
// is no record, and writes the result unless edit says not to. If another writer comes between
// the read and the write, it calls edit again.
func (r Record) Update(ctx context.Context, edit func(data []byte) (content Content, write bool)) error {
	return r.store.RetryConflicts(ctx, func() error {
		stored, err := r.Get(ctx)
		if err != nil {
			return err
		}

		content, write := edit(stored.Data)
		if !write {
			return nil
		}
		return r.PutIfUnchanged(ctx, stored.Revision, content)
	})
}

// change returns the store's form of a write.
func (r Record) change(content Content) store.ValueChange {
	change := store.ValueChange{Holder: r.holder, Name: r.name}
	if content.Data != nil {
		change.Data = content.Data
		change.NewVisitor = true
		change.KeepUntil = content.ExpiresAt
	}
	return change
}

// Pause returns how long to wait before a record that another request is working on is read again.
// The pause is random and grows with the number of attempts, so that those who wait do not all ask
// at once.
func Pause(attempt int) time.Duration {
	longest := time.Millisecond << min(attempt, 7)
	return time.Millisecond + rand.N(longest)
}
