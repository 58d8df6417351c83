package store

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// The limits on one [Holder]'s values. Names do not count toward the bytes.
const (
	MaxValueBytes = 256 << 10
	MaxValueNames = 128
)

// ErrTooLarge is for a write that would pass a limit, and was not made.
var ErrTooLarge = errors.New("too large")

// ValueStore is a [Store] that also keeps an application's values. It answers from no cache,
// and returns [ErrNotFound] for a holder that has ended. storetest.RunValues checks an
// implementation.
//
// The interface will not gain methods. Its argument structs may gain fields whose zero
// values keep today's meaning.
type ValueStore interface {
	Store

	// Values returns a holder's values by name. The caller owns the map, and does not
	// change the data.
	Values(ctx context.Context, q ValueQuery) (map[string]Value, error)

	// WriteValue changes one value, atomically with the check that its holder has not
	// ended, and at most once. It does not count as a write to the session's record.
	WriteValue(ctx context.Context, c ValueChange) error

	// ClaimVisitor ends a visitor and returns its values. Until the first claim's KeepUntil,
	// a claim by the same owner returns them again.
	ClaimVisitor(ctx context.Context, c Claim) (map[string][]byte, error)
}

// Visitor names a client that has no session. It is a hash of the id in the client's cookie.
type Visitor [16]byte

// Holder is whom values belong to: a visitor or, if that is zero, a session. A session has
// ended once it is revoked or its record is gone, and a visitor once it is claimed or past
// its KeepUntil. A session's values are erased with its record at the latest.
type Holder struct {
	Visitor Visitor
	Owner   Owner
	Session uuid.UUID
}

// Value is one stored value.
type Value struct {
	Data []byte
	// Revision is set by the store, is never zero, and differs after every write to the name.
	Revision uint64
}

// ValueQuery selects one of a holder's values or, if Name is empty, all.
type ValueQuery struct {
	Holder Holder
	Name   string
}

// ValueChange is a write to one name.
type ValueChange struct {
	Holder Holder
	Name   string // 1 to 128 bytes of printable UTF-8
	Data   []byte // nil deletes the value; it is never empty otherwise

	// IfUnchanged returns [ErrConflict] unless the stored value has Revision. Zero stands
	// for no value.
	IfUnchanged bool
	Revision    uint64

	// NewVisitor creates the holder if there is none, which no other write does.
	NewVisitor bool
	// KeepUntil, if set, is when the store forgets a visitor. A session ignores it.
	KeepUntil time.Time
}

// Claim is a login that takes a visitor's values over.
type Claim struct {
	Visitor   Visitor
	Owner     Owner
	KeepUntil time.Time
}
