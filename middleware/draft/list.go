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
	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

const (
	listName  = "drafts v1"
	maxDrafts = 4
)

// A list holds one session's drafts, the latest first. It is a record of its own, so that it expires
// by itself and takes no room from the session's values.
type list struct {
	record expiring.Record
}

// An entry is one draft in a list. Only the browser has the key that opens it.
//
// Package gob stores the names of this type and of its fields, so they must not change.
type entry struct {
	CookieKind string // names the cookie that holds the key
	Size       int    // the result of sizeOf for the fields
	Sealed     []byte // the fields, encrypted
}

func listOf(sessions *lifecycle.Sessions, session uuid.UUID) list {
	sum := sha256.Sum256([]byte("sessiongate drafts v1 " + session.String()))
	return list{record: sessions.Expiring(expiring.Key(sum[:]), listName)}
}

// add saves fields under key, in place of the draft that oldKey opens. If older drafts have to make
// room, it returns the kinds of cookie that are left without a draft.
func (l list) add(ctx context.Context, kind string, fields url.Values, key, oldKey []byte) (evictedKinds []string, err error) {
	added, err := seal(kind, fields, key)
	if err != nil {
		return nil, err
	}

	// After a double click, the list already has this draft.
	isReplaced := func(e entry) bool {
		return e.open(key) != nil || e.open(oldKey) != nil
	}

	err = l.record.Update(ctx, func(data []byte) (expiring.Content, bool) {
		older := slices.DeleteFunc(decode[[]entry](data), isReplaced)

		var kept []entry
		kept, evictedKinds = evictOldest(added, older)
		return contentOf(kept), true
	})
	return evictedKinds, err
}

// evictOldest returns the newest draft, followed by as many of the older ones as fit the limits. It
// also returns the kinds of cookie that are left without a draft.
func evictOldest(newest entry, older []entry) (kept []entry, evictedKinds []string) {
	kept = []entry{newest}
	size := newest.Size

	for _, e := range older {
		size += e.Size
		if size <= maxFieldBytes && len(kept) < maxDrafts {
			kept = append(kept, e)
			continue
		}

		cookieIsInUse := slices.ContainsFunc(kept, func(k entry) bool { return k.CookieKind == e.CookieKind })
		if !cookieIsInUse {
			evictedKinds = append(evictedKinds, e.CookieKind)
		}
	}
	return kept, evictedKinds
}

// take returns the fields of the draft that key opens, or nil. It removes that draft only if remove is
// set. If several requests do so at once, only one of them gets the fields.
func (l list) take(ctx context.Context, key []byte, remove bool) (fields url.Values, err error) {
	err = l.record.Update(ctx, func(data []byte) (expiring.Content, bool) {
		entries := decode[[]entry](data)
		for i, e := range entries {
			fields = e.open(key)
			if fields != nil {
				return contentOf(slices.Delete(entries, i, i+1)), remove
			}
		}

		fields = nil
		return expiring.Content{}, false
	})
	return fields, err
}

// contentOf returns the record for a list. An empty list has no record.
func contentOf(entries []entry) expiring.Content {
	if len(entries) == 0 {
		return expiring.Content{}
	}
	return expiring.Content{Data: encode(entries), ExpiresAt: time.Now().Add(lifetime)}
}

func seal(kind string, fields url.Values, key []byte) (entry, error) {
	aead, err := cookie.NewAEAD(key)
	if err != nil {
		return entry{}, err
	}

	return entry{
		CookieKind: kind,
		Size:       sizeOf(fields),
		Sealed:     aead.Seal(nil, nil, encode(fields), nil),
	}, nil
}

// open returns the draft's fields, or nil if key is not its key.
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

// encode uses gob, because JSON would change bytes that are not UTF-8 and make others longer.
func encode[T url.Values | []entry](value T) []byte {
	var data bytes.Buffer

	// Values of these two types always encode.
	_ = gob.NewEncoder(&data).Encode(value)
	return data.Bytes()
}

// decode returns nil if data is empty or damaged.
func decode[T url.Values | []entry](data []byte) T {
	var value T
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(&value); err != nil {
		return nil
	}
	return value
}
