package store

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// These are the limits on the values of one [Holder].
const (
	// MaxValueBytes limits the total size of the values' data. Their names do not count.
	MaxValueBytes = 256 << 10

	// MaxValueNames limits the number of values.
	MaxValueNames = 128
)

// ErrTooLarge means that a write was not made because it would exceed a limit.
var ErrTooLarge = errors.New("too large")

// A ValueStore is a [Store] that also keeps named values, such as a shopping cart, for sessions
// and for visitors.
//
// It never answers a query for values from a cache. Its methods return [ErrNotFound] for a
// [Holder] that has ended. The function storetest.RunValues checks that an implementation keeps
// this contract.
//
// The interface will not gain methods. Its argument structs may gain fields whose zero
// values keep today's meaning.
type ValueStore interface {
	Store

	// Values returns the values that q selects, by name. The caller owns the map, but must not
	// change the Data of its values.
	Values(ctx context.Context, q ValueQuery) (map[string]Value, error)

	// WriteValue sets or deletes one value. The write is atomic with the check that the holder
	// has not ended, and takes effect at most once. It does not count as a write to the session's
	// record, so the record's Revision stays the same.
	WriteValue(ctx context.Context, c ValueChange) error

	// ClaimVisitor ends a visitor and returns the data of its values, by name. So that a login can
	// be repeated, another claim by the same owner returns them again, until the KeepUntil time of
	// the first claim.
	ClaimVisitor(ctx context.Context, c Claim) (map[string][]byte, error)
}

// A Visitor is the key of a set of values that belongs to no session and expires by itself.
//
// The type is named after its first use: for a client that has no session, the key is a hash of
// the id in the client's cookie. But sessiongate keeps all its other expiring records under such
// keys too. They include counts of password guesses, the results of logins that a double click
// may repeat, drafts of forms, and the marks which show that a visitor has signed in. Some of them
// live for only 30 seconds, and their keys are used again after they have expired.
//
// A store should therefore treat a Visitor as an opaque key, and assume nothing about how long it
// lives.
type Visitor [16]byte

// A Holder says to whom values belong: to a visitor or, if Visitor is zero, to a session.
//
// A session has ended once it is revoked or its record is gone. Its values are erased together
// with its record at the latest. A visitor has ended once it is claimed or its KeepUntil time has
// come.
type Holder struct {
	// Visitor is the key of the visitor. It is zero if the holder is a session.
	Visitor Visitor

	// Owner is the owner of the session.
	Owner Owner

	// Session is the id of the session.
	Session uuid.UUID
}

// A Value is one value as a [ValueStore] returns it.
type Value struct {
	// Data is the data that was last written.
	Data []byte

	// Revision is set by the store. It is never zero, and differs after every write to the name.
	Revision uint64
}

// A ValueQuery tells [ValueStore.Values] which values to return.
type ValueQuery struct {
	// Holder is the session or visitor whose values are read.
	Holder Holder

	// Name selects one value. If it is empty, all of the holder's values are selected.
	Name string
}

// A ValueChange tells [ValueStore.WriteValue] to set or delete one value.
type ValueChange struct {
	// Holder is the session or visitor whose value is written.
	Holder Holder

	// Name is the name of the value. It has 1 to 128 bytes of printable UTF-8.
	Name string

	// Data is the new data, or nil to delete the value. If it is not nil, it is not empty.
	Data []byte

	// IfUnchanged makes the write conditional. WriteValue then returns [ErrConflict] unless the
	// stored value has the revision below.
	IfUnchanged bool

	// Revision is the revision that IfUnchanged expects. Zero expects that there is no value.
	Revision uint64

	// NewVisitor creates the visitor if it does not exist. No other write creates a holder.
	NewVisitor bool

	// KeepUntil, if set, is when the store forgets the visitor. It is ignored for a session.
	KeepUntil time.Time
}

// A Claim tells [ValueStore.ClaimVisitor] that a login takes over the values of a visitor.
type Claim struct {
	// Visitor is the visitor who is signing in.
	Visitor Visitor

	// Owner stands for the identity as which the visitor signs in.
	Owner Owner

	// KeepUntil is when the store forgets the claimed visitor. Until then, the same owner can
	// repeat the claim.
	KeepUntil time.Time
}
