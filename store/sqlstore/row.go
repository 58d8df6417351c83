package sqlstore

import (
	"database/sql"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// rowColumns are the columns that [sessionRow.scan] expects.
const rowColumns = "active, revision, session_data, identity_data, token, owner, id, {now}"

// Each of these conditions selects rows of the sessions table, and takes one argument.
const (
	byID           = "id = ?"
	byOwner        = "owner = ?"
	byCurrentToken = "token = ?"
	byRetiredToken = "id = (SELECT session_id FROM {p}retired_tokens WHERE token = ?)"
)

// A sessionRow is a row of the sessions table.
type sessionRow struct {
	active   lenient[bool]
	revision lenient[int64]

	// These two fields point into the driver's memory, and are valid only until the next row is read.
	sessionData  sql.RawBytes
	identityData sql.RawBytes

	token []byte
	owner []byte
	id    []byte

	// databaseNow is the database's time when the row was read, in Unix milliseconds.
	databaseNow int64
}

// scan reads a row that was selected with [rowColumns].
func (r *sessionRow) scan(scan scanner) error {
	return scan(&r.active, &r.revision, &r.sessionData, &r.identityData,
		&r.token, &r.owner, &r.id, &r.databaseNow)
}

// decode returns the row's record, or nil if the record is past its KeepUntil.
// Its only error is [errDamaged].
func (r *sessionRow) decode() (*store.Record, error) {
	var token store.TokenKey
	copy(token.Owner[:], r.owner)
	copy(token.Hash[:], r.token)

	return r.decodeWith(token, earlierClock(r.databaseNow))
}

// decodeWith is like [sessionRow.decode], for a row of which only the first four columns were read.
func (r *sessionRow) decodeWith(token store.TokenKey, now time.Time) (*store.Record, error) {
	rec, err := record.Decode(string(r.sessionData)+string(r.identityData), token.Owner, token.Hash)
	if err != nil || !r.active.Valid || !r.revision.Valid {
		return nil, errDamaged
	}
	if !now.Before(rec.KeepUntil) {
		return nil, nil
	}

	// A revoke changes only these columns, so they override what the encoded record says.
	rec.Session.Active = r.active.V
	rec.Revision = uint64(r.revision.V)
	return rec, nil
}

// idFromColumn returns the session id that a column holds. It does not fail on a damaged column.
func idFromColumn(column []byte) uuid.UUID {
	var id uuid.UUID
	copy(id[:], column)
	return id
}

// encodeRecord returns the columns session_data and identity_data, which together are the encoded
// record. The identity has a column of its own so that one statement can replace it in all sessions.
func encodeRecord(rec *store.Record) (sessionData, identityData []byte) {
	encoded := record.Encode(rec, 0)
	identitySize := len(record.EncodeIdentity(&rec.Session.Identity))

	split := len(encoded) - identitySize
	return encoded[:split], encoded[split:]
}

// A lenient is a column that is left invalid if it holds the wrong type, as any column can in SQLite.
// A scan error would let one damaged row fail a query that also reads other rows.
type lenient[T bool | int64] struct {
	sql.Null[T]
}

// Scan implements [sql.Scanner]. It never returns an error.
func (l *lenient[T]) Scan(value any) error {
	// Most drivers give the right type, which needs no conversion.
	l.V, l.Valid = value.(T)
	if l.Valid {
		return nil
	}

	if err := l.Null.Scan(value); err != nil {
		l.Valid = false
	}
	return nil
}
