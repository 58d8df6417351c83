package script

import (
	"crypto/rand"
	"encoding/binary"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

const revisionSize = 8

// A revision is given to everything that one run of a script writes. It also names the receipt by
// which the script recognizes a second copy of the same command.
type revision [revisionSize]byte

// newRevision returns a random revision. It is never zero, because zero stands for no value.
func newRevision() revision {
	var rev revision
	_, _ = rand.Read(rev[:]) // Read never returns an error.
	rev[revisionSize-1] |= 1
	return rev
}

// A Batch is the part of a survey's result that one run of [Apply] works on.
type Batch struct {
	// IDs are ids of open sessions, in hex.
	IDs []string

	// Index counts from zero, and Count is the number of batches. Count is zero if there has been no survey.
	Index, Count int
}

// Args returns the arguments that tell [Apply] of the batch.
func (b Batch) Args() []any {
	if b.Count == 0 {
		return nil
	}

	args := []any{"among", strings.Join(b.IDs, "")}
	switch {
	case b.Count == 1:
		return args
	case b.Index == 0:
		return append(args, "batch", "first")
	default:
		return append(args, "batch", "later")
	}
}

// ApplyArgs returns the arguments with which [Apply] makes the change c, apart from those of its
// [Window]. If the same arguments are sent twice, the change is made only once.
//
// If forReplicas is true, the script writes something even if it finds the change already made. That
// gives a following WAIT command a write to wait for.
func ApplyArgs(keys format.Keys, c store.Change, forReplicas bool) []any {
	rev := newRevision()
	args := []any{
		"channel", keys.ChangesChannel(),
		"message", format.EncodeMessage(c),
		"revision", rev[:],
		"now", time.Now().UnixMilli(),
		"lease", format.Lease.Milliseconds() + 1,
	}
	if forReplicas {
		args = append(args, "for_replicas", true)
	}

	if len(c.Revoke) > 0 {
		args = append(args, "revoke", joinHashes(c.Revoke))
	}
	if c.RevokeAll {
		args = append(args, "revoke_all_except", joinIDs(c.Except))
	}
	if c.Identity != nil {
		args = append(args, "identity", private(record.EncodeIdentity(c.Identity)))
	}
	for name, data := range c.Values {
		args = append(args, "value:"+name, private(data))
	}
	if c.MaxLive > 0 {
		args = append(args, "max_live", c.MaxLive)
	}

	switch {
	case c.Add != nil:
		args = append(args, putArgs("add", c.Add, rev)...)
	case c.Replace != nil && c.Quiet:
		args = append(args, putArgs("quiet", c.Replace, rev)...)
	case c.Replace != nil:
		args = append(args, putArgs("replace", c.Replace, rev)...)
	}
	return args
}

// putArgs returns the arguments that store the record r. The mode is "add", "replace" or "quiet".
func putArgs(mode string, r *store.Record, rev revision) []any {
	encoded := record.Encode(r, binary.BigEndian.Uint64(rev[:]))

	return []any{
		"put", mode,
		"token", r.Token.Hash[:],
		"record", private(encoded),
		"keep_until", record.CeilMillis(r.KeepUntil),
		"max_retired", store.RetiredTokens,
		"expected_revision", binary.BigEndian.AppendUint64(nil, r.Revision),
	}
}

// joinHashes returns the hashes of the tokens, one after another.
func joinHashes(tokens []store.TokenKey) []byte {
	var joined []byte
	for _, token := range tokens {
		joined = append(joined, token.Hash[:]...)
	}
	return joined
}

// joinIDs returns the ids in hex, one after another.
func joinIDs(ids []uuid.UUID) []byte {
	var joined []byte
	for _, id := range ids {
		joined = append(joined, format.HexID(id)...)
	}
	return joined
}

// splitIDs is the inverse of joinIDs. It skips anything that is not an id, which can only have come
// from the header of a damaged record.
func splitIDs(joined string) []uuid.UUID {
	var ids []uuid.UUID
	for _, hexID := range splitHexIDs(joined) {
		id, err := uuid.Parse(hexID)
		if err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// An Outcome says what [Apply] has done.
type Outcome struct {
	store.Result

	// Published is true if the change was announced to the caches. The writer must then wait until
	// they have all confirmed it or lost their leases.
	Published bool
}

// Add makes o include the outcome of another batch.
func (o *Outcome) Add(batch Outcome) {
	o.Revoked = append(o.Revoked, batch.Revoked...)
	o.Evicted = append(o.Evicted, batch.Evicted...)
	o.Published = o.Published || batch.Published
}

// ParseOutcome reads the reply of [Apply].
func ParseOutcome(reply []string) (Outcome, error) {
	if len(reply) != 3 {
		return Outcome{}, errBadReply
	}

	status := reply[0]
	switch status {
	case statusConflict:
		return Outcome{}, store.ErrConflict
	case statusCrowded:
		return Outcome{}, ErrCrowded
	case statusDamaged:
		return Outcome{}, store.ErrDamaged
	}

	return Outcome{
		Result: store.Result{
			Revoked: splitIDs(reply[1]),
			Evicted: splitIDs(reply[2]),
		},
		Published: status == statusPublished,
	}, nil
}
