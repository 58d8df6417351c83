// Package record is the bytes of a stored session, which redisstore and sqlstore share. It
// does no I/O, and of sessiongate imports only store.
package record

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"

	"github.com/sessiongate/sessiongate/store"
)

// A record is a fixed header that the scripts read and write, then two sections
// that only Go understands, each ending in a CRC-32C. The header's numbers are big-endian,
// and the sections are varints and length-prefixed strings in the order of Encode.
const (
	formatVersion = 1

	stateActive  = 'A'
	stateRevoked = 'R'

	offsetState     = 1
	offsetRevision  = 2
	offsetLiveUntil = 10 // in Unix milliseconds; once revoked, when that was
	offsetIssued    = 18 // in Unix microseconds; the session's checksum starts here: no script changes what follows
	offsetID        = 26 // in hex
	offsetLength    = 58 // of the session section
	headerSize      = 62
)

// ChecksumSize is the length of a CRC-32C.
const ChecksumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Encode returns a whole record.
func Encode(r *store.Record, revision uint64) []byte {
	s := &r.Session
	w := make(Writer, 0, 1024)
	if s.Active {
		w = append(w, formatVersion, stateActive)
	} else {
		w = append(w, formatVersion, stateRevoked)
	}
	w = binary.BigEndian.AppendUint64(w, revision)
	w = binary.BigEndian.AppendUint64(w, CeilMillis(r.LiveUntil))
	w = binary.BigEndian.AppendUint64(w, uint64(max(0, s.IssuedAt.UnixMicro())))
	w = append(w, hex.EncodeToString(s.ID[:])...)
	w = append(w, 0, 0, 0, 0) // the length, known below

	w.flag(r.Token.Owner != store.Owner{})
	w.Number(int64(s.AAL))
	w.time(s.IssuedAt)
	w.time(s.AuthenticatedAt)
	w.time(s.ExpiresAt)
	w.time(r.LastActive)
	w.time(r.LiveUntil)
	w.time(r.KeepUntil)
	w.Text(string(s.Extra))
	w.Number(int64(len(s.Methods)))
	for _, m := range s.Methods {
		w.Number(int64(m.AAL))
		w.time(m.CompletedAt)
		w.Text(m.Name, m.Provider, m.Organization, string(m.Extra))
	}
	w.Number(int64(len(s.Devices)))
	for _, d := range s.Devices {
		w.Text(string(d.ID[:]), d.IPAddress, d.UserAgent, d.Location, string(d.Extra))
	}
	binary.BigEndian.PutUint32(w[offsetLength:], uint32(len(w)+ChecksumSize-headerSize))
	return appendIdentity(AppendChecksum(w, offsetIssued), &s.Identity)
}

// EncodeIdentity returns the section with which a record ends.
func EncodeIdentity(id *store.Identity) []byte { return appendIdentity(nil, id) }

func appendIdentity(w Writer, id *store.Identity) []byte {
	start := len(w)
	w.Text(id.ID, id.State, id.SchemaID, id.SchemaURL, string(id.Extra), string(id.Traits))
	return AppendChecksum(w, start)
}

// AppendChecksum appends that of b[from:].
func AppendChecksum(b []byte, from int) []byte {
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b[from:], castagnoli))
}

// ChecksumHolds reports whether a section ends in its checksum.
func ChecksumHolds(section []byte) bool {
	end := len(section) - ChecksumSize
	return end >= 0 && crc32.Checksum(section[:end], castagnoli) == binary.BigEndian.Uint32(section[end:])
}

// Decode reads a whole record. The record's strings point into value.
func Decode(value string, owner store.Owner, tokenHash [32]byte) (*store.Record, error) {
	if value != "" && value[0] != formatVersion {
		return nil, fmt.Errorf("%w: format version %d", store.ErrDamaged, value[0])
	}
	if len(value) < headerSize || (value[offsetState] != stateActive && value[offsetState] != stateRevoked) {
		return nil, store.ErrDamaged
	}
	r := &store.Record{Token: store.TokenKey{Hash: tokenHash}}
	r.Session.Active = value[offsetState] == stateActive
	if decodeSections(r, value, owner) {
		return r, nil
	}
	if !r.Session.Active {
		return nil, store.ErrNotFound // revoking is how a damaged record is cleared
	}
	return nil, store.ErrDamaged
}

func decodeSections(r *store.Record, value string, owner store.Owner) bool {
	raw := readOnlyBytes(value)
	length := binary.BigEndian.Uint32(raw[offsetLength:])
	if uint64(length) > uint64(len(raw)-headerSize) || length < ChecksumSize {
		return false
	}
	split := headerSize + int(length)
	if !ChecksumHolds(raw[offsetIssued:split]) || !ChecksumHolds(raw[split:]) {
		return false
	}
	s := &r.Session
	if s.ID.UnmarshalText(raw[offsetID:offsetLength]) != nil {
		return false
	}
	r.Revision = binary.BigEndian.Uint64(raw[offsetRevision:])

	in := Reader{Rest: value[headerSize : split-ChecksumSize]}
	if in.Number() != 0 {
		r.Token.Owner = owner
	}
	s.AAL = store.AAL(in.Number())
	s.IssuedAt, s.AuthenticatedAt, s.ExpiresAt = in.time(), in.time(), in.time()
	r.LastActive, r.LiveUntil, r.KeepUntil = in.time(), in.time(), in.time()
	s.Extra = store.Extra(in.Text())
	s.Methods = ReadList(&in, func(m *store.Method) {
		m.AAL, m.CompletedAt = store.AAL(in.Number()), in.time()
		m.Name, m.Provider, m.Organization, m.Extra = in.Text(), in.Text(), in.Text(), store.Extra(in.Text())
	})
	s.Devices = ReadList(&in, func(d *store.Device) {
		copy(d.ID[:], in.Text())
		d.IPAddress, d.UserAgent, d.Location, d.Extra = in.Text(), in.Text(), in.Text(), store.Extra(in.Text())
	})
	if !in.Finished() {
		return false
	}

	in = Reader{Rest: value[split : len(value)-ChecksumSize]}
	id := &s.Identity
	id.ID, id.State, id.SchemaID, id.SchemaURL, id.Extra = in.Text(), in.Text(), in.Text(), in.Text(), store.Extra(in.Text())
	if traits := in.Text(); traits != "" {
		id.Traits = []byte(traits)
	}
	return in.Finished()
}
