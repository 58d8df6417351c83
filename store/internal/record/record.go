// Package record encodes and decodes stored sessions, in the format that redisstore and sqlstore
// share.
//
// A record has three parts: a header of fixed size, a section for the session, and a section for
// the identity. The Lua scripts of redisstore read and write the header, whose numbers are
// big-endian. Only Go code understands the sections. Each is a sequence of varints and
// length-prefixed strings, and ends in a CRC-32C checksum.
//
// The package does no I/O. The only package of sessiongate that it imports is store.
package record

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"

	"github.com/sessiongate/sessiongate/store"
)

// formatVersion is the first byte of every record.
const formatVersion = 1

// These are the values of the header's state byte.
const (
	stateActive  = 'A'
	stateRevoked = 'R'
)

// These are the positions of the header's fields.
//
// The scripts change the state, the revision and the LiveUntil time, but nothing from offsetIssued
// to the end of the session section. The checksum of that section therefore starts at offsetIssued.
const (
	offsetState     = 1
	offsetRevision  = 2
	offsetLiveUntil = 10 // in Unix milliseconds; in a revoked record, the time of the revocation
	offsetIssued    = 18 // in Unix microseconds
	offsetID        = 26 // the session id, in hex
	offsetLength    = 58 // the length of the session section, including its checksum
	headerSize      = 62
)

// ChecksumSize is the length of a CRC-32C checksum in bytes.
const ChecksumSize = 4

// initialCapacity is the size of the buffer with which Encode starts.
const initialCapacity = 1024

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Encode returns the stored form of r. It writes the given revision in place of r.Revision.
func Encode(r *store.Record, revision uint64) []byte {
	w := make(Writer, 0, initialCapacity)
	w = appendHeader(w, r, revision)
	w = appendSession(w, r)

	sessionLength := len(w) - headerSize + ChecksumSize
	binary.BigEndian.PutUint32(w[offsetLength:], uint32(sessionLength))
	w = AppendChecksum(w, offsetIssued)

	return appendIdentity(w, &r.Session.Identity)
}

// appendHeader appends the header. It leaves the length of the session section zero, for the
// caller to fill in.
func appendHeader(w Writer, r *store.Record, revision uint64) Writer {
	state := byte(stateRevoked)
	if r.Session.Active {
		state = stateActive
	}
	issued := max(0, r.Session.IssuedAt.UnixMicro())

	w = append(w, formatVersion, state)
	w = binary.BigEndian.AppendUint64(w, revision)
	w = binary.BigEndian.AppendUint64(w, CeilMillis(r.LiveUntil))
	w = binary.BigEndian.AppendUint64(w, uint64(issued))
	w = append(w, hex.EncodeToString(r.Session.ID[:])...)
	return binary.BigEndian.AppendUint32(w, 0)
}

// appendSession appends the session section without its checksum. readSession must read the same
// fields in the same order.
func appendSession(w Writer, r *store.Record) Writer {
	s := &r.Session
	tokenNamesOwner := r.Token.Owner != store.Owner{}

	w.flag(tokenNamesOwner)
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
		w.Text(m.Name)
		w.Text(m.Provider)
		w.Text(m.Organization)
		w.Text(string(m.Extra))
	}

	w.Number(int64(len(s.Devices)))
	for _, d := range s.Devices {
		w.Text(string(d.ID[:]))
		w.Text(d.IPAddress)
		w.Text(d.UserAgent)
		w.Text(d.Location)
		w.Text(string(d.Extra))
	}
	return w
}

// EncodeIdentity returns the identity section, with which a record ends. It lets a store replace
// the identity in a record without decoding the rest.
func EncodeIdentity(id *store.Identity) []byte {
	return appendIdentity(nil, id)
}

// appendIdentity appends the identity section and its checksum. readIdentity must read the same
// fields in the same order.
func appendIdentity(w Writer, id *store.Identity) []byte {
	start := len(w)

	w.Text(id.ID)
	w.Text(id.State)
	w.Text(id.SchemaID)
	w.Text(id.SchemaURL)
	w.Text(string(id.Extra))
	w.Text(string(id.Traits))

	return AppendChecksum(w, start)
}

// AppendChecksum appends the checksum of b[from:] to b.
func AppendChecksum(b []byte, from int) []byte {
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b[from:], castagnoli))
}

// ChecksumHolds reports whether section ends in the checksum of the bytes before it.
func ChecksumHolds(section []byte) bool {
	end := len(section) - ChecksumSize
	if end < 0 {
		return false
	}
	return crc32.Checksum(section[:end], castagnoli) == binary.BigEndian.Uint32(section[end:])
}

// Decode reads a record from its stored form. The stored form has neither the owner nor the hash
// of the token, so the caller supplies them. The strings and the traits in the result share
// their memory with value.
//
// Decode returns [store.ErrDamaged] for a value that it cannot read, or [store.ErrNotFound] if the
// header of such a value says that the session has been revoked.
func Decode(value string, owner store.Owner, tokenHash [32]byte) (*store.Record, error) {
	if value != "" && value[0] != formatVersion {
		return nil, fmt.Errorf("%w: format version %d", store.ErrDamaged, value[0])
	}
	if len(value) < headerSize {
		return nil, store.ErrDamaged
	}

	state := value[offsetState]
	if state != stateActive && state != stateRevoked {
		return nil, store.ErrDamaged
	}

	r := &store.Record{Token: store.TokenKey{Hash: tokenHash}}
	r.Session.Active = state == stateActive
	if decodeSections(r, value, owner) {
		return r, nil
	}

	// A damaged record is cleared by revoking it, which changes only its header. From then on it
	// counts as absent.
	if state == stateRevoked {
		return nil, store.ErrNotFound
	}
	return nil, store.ErrDamaged
}

// decodeSections fills in r from a value that has a whole header. It reports whether the value is
// intact.
func decodeSections(r *store.Record, value string, owner store.Owner) bool {
	raw := readOnlyBytes(value)

	sessionLength := binary.BigEndian.Uint32(raw[offsetLength:])
	if uint64(sessionLength) > uint64(len(raw)-headerSize) || sessionLength < ChecksumSize {
		return false
	}

	sessionEnd := headerSize + int(sessionLength)
	if !ChecksumHolds(raw[offsetIssued:sessionEnd]) || !ChecksumHolds(raw[sessionEnd:]) {
		return false
	}

	if err := r.Session.ID.UnmarshalText(raw[offsetID:offsetLength]); err != nil {
		return false
	}
	r.Revision = binary.BigEndian.Uint64(raw[offsetRevision:])

	session := value[headerSize : sessionEnd-ChecksumSize]
	identity := value[sessionEnd : len(value)-ChecksumSize]
	return readSession(r, session, owner) && readIdentity(&r.Session.Identity, identity)
}

// readSession fills in r from the session section, and reports whether that was well formed.
func readSession(r *store.Record, section string, owner store.Owner) bool {
	in := Reader{Rest: section}
	s := &r.Session

	tokenNamesOwner := in.flag()
	if tokenNamesOwner {
		r.Token.Owner = owner
	}

	s.AAL = store.AAL(in.Number())
	s.IssuedAt = in.time()
	s.AuthenticatedAt = in.time()
	s.ExpiresAt = in.time()
	r.LastActive = in.time()
	r.LiveUntil = in.time()
	r.KeepUntil = in.time()
	s.Extra = store.Extra(in.Text())

	s.Methods = ReadList(&in, func(m *store.Method) {
		m.AAL = store.AAL(in.Number())
		m.CompletedAt = in.time()
		m.Name = in.Text()
		m.Provider = in.Text()
		m.Organization = in.Text()
		m.Extra = store.Extra(in.Text())
	})

	s.Devices = ReadList(&in, func(d *store.Device) {
		copy(d.ID[:], in.Text())
		d.IPAddress = in.Text()
		d.UserAgent = in.Text()
		d.Location = in.Text()
		d.Extra = store.Extra(in.Text())
	})

	return in.Finished()
}

// readIdentity fills in id from the identity section, and reports whether that was well formed.
func readIdentity(id *store.Identity, section string) bool {
	in := Reader{Rest: section}

	id.ID = in.Text()
	id.State = in.Text()
	id.SchemaID = in.Text()
	id.SchemaURL = in.Text()
	id.Extra = store.Extra(in.Text())

	// The traits are most of a large session, so they are not copied. Nobody may change a stored record.
	traits := in.Text()
	if traits != "" {
		id.Traits = readOnlyBytes(traits)
	}
	return in.Finished()
}
