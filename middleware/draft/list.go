package draft

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/gob"
	"net/url"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	listName  = "drafts v1"
	maxDrafts = 4
)

// list is one session's drafts, the latest first. Its holder is a visitor that no browser has, so
// it expires by itself and takes no room from the session's values.
type list struct {
	sessions *lifecycle.Sessions
	holder   store.Holder
}

// entry is one draft. Its key is in the browser alone.
type entry struct {
	CookieKind string
	Size       int
	Sealed     []byte
}

func listOf(sessions *lifecycle.Sessions, session uuid.UUID) list {
	sum := sha256.Sum256([]byte("sessiongate drafts v1 " + session.String()))
	return list{sessions, store.Holder{Visitor: store.Visitor(sum[:])}}
}

// add puts a draft in the place of the one that oldKey opens, and returns the kinds of cookie
// that no longer have any.
func (l list) add(ctx context.Context, kind string, key []byte, fields url.Values, oldKey []byte) (gone []string, err error) {
	aead, err := cookie.NewAEAD(key)
	if err != nil {
		return nil, err
	}
	added := entry{kind, sizeOf(fields), aead.Seal(nil, nil, encode(fields), nil)}
	err = l.update(ctx, func(old []entry) ([]entry, bool) {
		old = slices.DeleteFunc(old, func(e entry) bool { return e.open(key) != nil || e.open(oldKey) != nil })
		kept, size := []entry{added}, added.Size
		gone = nil
		for _, e := range old {
			if size += e.Size; size <= maxFieldBytes && len(kept) < maxDrafts {
				kept = append(kept, e)
			} else if !slices.ContainsFunc(kept, func(k entry) bool { return k.CookieKind == e.CookieKind }) {
				gone = append(gone, e.CookieKind)
			}
		}
		return kept, true
	})
	return gone, err
}

// take returns the draft that key opens, or nil. Of many that use it up at once, one gets it.
func (l list) take(ctx context.Context, key []byte, useUp bool) (fields url.Values, err error) {
	err = l.update(ctx, func(entries []entry) ([]entry, bool) {
		fields = nil
		for i, e := range entries {
			if fields = e.open(key); fields != nil {
				return slices.Delete(entries, i, i+1), useUp
			}
		}
		return nil, false
	})
	return fields, err
}

func (l list) update(ctx context.Context, edit func([]entry) (_ []entry, write bool)) error {
	return l.sessions.RetryConflicts(ctx, func() error {
		values, err := l.sessions.Values(ctx, l.holder, listName)
		if err != nil {
			return err
		}
		entries, write := edit(decode[[]entry](values[listName].Data))
		if !write {
			return nil
		}
		change := store.ValueChange{Holder: l.holder, Name: listName, IfUnchanged: true, Revision: values[listName].Revision}
		if len(entries) > 0 {
			change.Data, change.NewVisitor, change.KeepUntil = encode(entries), true, time.Now().Add(lifetime)
		}
		return l.sessions.WriteValue(ctx, change)
	})
}

func (e entry) open(key []byte) url.Values {
	aead, err := cookie.NewAEAD(key)
	if err != nil {
		return nil
	}
	plain, err := aead.Open(nil, nil, e.Sealed, nil)
	if err != nil {
		return nil
	}
	return decode[url.Values](plain)
}

// encode uses gob, which keeps every byte of a field at its size. JSON does neither.
func encode[T url.Values | []entry](v T) []byte {
	var data bytes.Buffer
	_ = gob.NewEncoder(&data).Encode(v) // which cannot fail for these types
	return data.Bytes()
}

// decode returns nil for no data, or damaged data.
func decode[T url.Values | []entry](data []byte) (v T) {
	if gob.NewDecoder(bytes.NewReader(data)).Decode(&v) != nil {
		return nil
	}
	return v
}
