package script

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// valueArgsCapacity is enough room for all the arguments of [Values].
const valueArgsCapacity = 28

func isVisitor(h store.Holder) bool {
	return h.Visitor != store.Visitor{}
}

// ReadValuesArgs returns the arguments with which [ReadValues] answers q.
func ReadValuesArgs(q store.ValueQuery) []any {
	// A visitor's hash keeps the values under a session id of zeros.
	holderID := q.Holder.Session
	if isVisitor(q.Holder) {
		holderID = uuid.Nil
	}
	return []any{format.HexID(holderID), time.Now().UnixMilli(), q.Name}
}

// WriteValueArgs returns the arguments with which [Values] makes the change c, apart from those of
// its [Window]. If the same arguments are sent twice, the change is made only once.
func WriteValueArgs(c store.ValueChange) []any {
	rev := newRevision()
	args := holderArgs("write", c.Holder)
	args = append(args, "name", c.Name, "revision", rev[:])

	if c.Data != nil {
		args = append(args,
			"data", private(c.Data),
			"max_names", store.MaxValueNames,
			"max_bytes", store.MaxValueBytes,
		)
	}
	if c.IfUnchanged {
		args = append(args, "if_revision", binary.BigEndian.AppendUint64(nil, c.Revision))
	}
	if c.NewVisitor {
		args = append(args, "new_visitor", true)
	}

	// A new visitor always gets an expiry, so that no key stays for ever.
	setsExpiry := c.NewVisitor || !c.KeepUntil.IsZero()
	if isVisitor(c.Holder) && setsExpiry {
		args = append(args, "keep_for", format.KeepFor(c.KeepUntil))
	}
	return args
}

// ClaimArgs returns the arguments with which [Values] claims a visitor, apart from those of its
// [Window].
func ClaimArgs(c store.Claim) []any {
	args := holderArgs("claim", store.Holder{Visitor: c.Visitor})
	return append(args, "owner", c.Owner[:], "keep_for", format.KeepFor(c.KeepUntil))
}

// holderArgs returns the arguments that both operations of [Values] take.
func holderArgs(operation string, h store.Holder) []any {
	args := make([]any, 0, valueArgsCapacity)
	args = append(args, "operation", operation, "now", time.Now().UnixMilli())

	if !isVisitor(h) {
		args = append(args, "session", format.HexID(h.Session))
	}
	return args
}

// ParseValues reads the reply of [Values] or [ReadValues].
func ParseValues(reply []string) (map[string]store.Value, error) {
	if len(reply)%2 != 1 {
		return nil, errBadReply
	}
	if err := valuesError(reply[0]); err != nil {
		return nil, err
	}

	values := make(map[string]store.Value, len(reply)/2)
	for pair := range slices.Chunk(reply[1:], 2) {
		name := pair[0]
		stored := []byte(pair[1])
		if len(stored) <= revisionSize {
			return nil, store.ErrDamaged
		}

		values[name] = store.Value{
			Revision: binary.BigEndian.Uint64(stored),
			Data:     stored[revisionSize:],
		}
	}
	return values, nil
}

// valuesError returns the error that a status of [Values] or [ReadValues] stands for, or nil.
func valuesError(status string) error {
	switch status {
	case statusDone:
		return nil
	case statusEnded:
		return store.ErrNotFound
	case statusConflict:
		return store.ErrConflict
	case statusTooLarge:
		return store.ErrTooLarge
	case statusDamaged:
		return store.ErrDamaged
	default:
		return errBadReply
	}
}
