package format

import (
	"encoding/base64"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// MaxCursorOwners is the number of owners up to which a [Cursor] stays short enough for a Link
// header.
const MaxCursorOwners = 32

// A Cursor is a position in the listing of all sessions. The listing scans each primary in turn
// for the hashes of identities, and reads the sessions of each hash in the order of their ids.
type Cursor struct {
	// Servers is a fingerprint of the primaries. The other fields are valid only as long as the
	// fingerprint stays the same.
	Servers uint32

	// Node is the index of the primary to scan next.
	Node int

	// Position is the cursor of the SCAN command on that primary.
	Position uint64

	// Owners lists the owners that the scan has found, and whose sessions have not all been listed.
	Owners []store.Owner

	// After is the id of the last session of Owners[0] that has been listed.
	After uuid.UUID
}

// Encode returns the cursor as text that is safe to put into a URL.
func (c *Cursor) Encode() string {
	w := record.Writer{formatVersion}
	w.Number(int64(c.Servers))
	w.Number(int64(c.Node))
	w.Number(int64(c.Position))
	w.Text(string(c.After[:]))

	w.Number(int64(len(c.Owners)))
	for _, owner := range c.Owners {
		w.Text(string(owner[:]))
	}

	return base64.RawURLEncoding.EncodeToString(record.AppendChecksum(w, 0))
}

// DecodeCursor reads the result of [Cursor.Encode]. The empty string stands for the start of the
// listing. It returns [store.ErrBadCursor] for text that is not a cursor.
func DecodeCursor(text string) (Cursor, error) {
	if text == "" {
		return Cursor{}, nil
	}

	raw, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(raw) <= record.ChecksumSize {
		return Cursor{}, store.ErrBadCursor
	}
	if raw[0] != formatVersion || !record.ChecksumHolds(raw) {
		return Cursor{}, store.ErrBadCursor
	}

	in := record.Reader{Rest: string(raw[1 : len(raw)-record.ChecksumSize])}
	var c Cursor
	c.Servers = uint32(in.Number())
	c.Node = int(in.Number())
	c.Position = uint64(in.Number())
	copy(c.After[:], in.Text())
	c.Owners = record.ReadList(&in, func(owner *store.Owner) {
		copy(owner[:], in.Text())
	})

	if !in.Finished() || c.Node < 0 {
		return Cursor{}, store.ErrBadCursor
	}
	return c, nil
}
