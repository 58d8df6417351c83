package script

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// A Selection says which of an identity's records [Read] returns. The zero value selects all of them.
type Selection struct {
	// IDs selects sessions by their ids, in hex. Only such a selection never meets [ErrCrowded].
	IDs []string

	// OmitRevoked selects the sessions that have not been revoked.
	OmitRevoked bool

	// After selects a page of the sessions whose ids, in hex, are greater than it.
	After string

	// Limit is the largest number of sessions in that page. It may be zero.
	Limit int
}

// Args returns the arguments of [Read].
func (s Selection) Args() []any {
	switch {
	case len(s.IDs) > 0:
		return []any{"ids", strings.Join(s.IDs, "")}
	case s.OmitRevoked:
		return []any{"omit_revoked", true}
	case s.After != "":
		return []any{"after", s.After, "limit", s.Limit}
	default:
		return nil
	}
}

// Found is the result of [Read].
type Found struct {
	// Records has the selected records, apart from those that are damaged or no longer kept.
	Records []*store.Record

	// Damage is the error of a damaged record, if any was left out.
	Damage error

	// Resume is the After of the next page. It is empty if no session follows this page.
	Resume string
}

// ParseFound reads the reply that [Read] has given for the hash of owner.
func ParseFound(reply []string, owner store.Owner) (Found, error) {
	if len(reply) == 1 && reply[0] == statusCrowded {
		return Found{}, ErrCrowded
	}
	if len(reply) < 3 || len(reply)%2 != 1 {
		return Found{}, errBadReply
	}

	found := Found{Resume: reply[1]}
	redisNow, err := strconv.ParseInt(reply[2], 10, 64)
	if err != nil {
		return Found{}, errBadReply
	}

	// As in the scripts, a record has expired only if both clocks say so. Otherwise an instance with
	// a fast clock would not find a session that it has to revoke.
	now := time.UnixMilli(min(redisNow, time.Now().UnixMilli()))

	for pair := range slices.Chunk(reply[3:], 2) {
		tokenHash := pair[0]
		value := pair[1]

		var hash [32]byte
		copy(hash[:], tokenHash)

		r, err := record.Decode(value, owner, hash)
		if errors.Is(err, store.ErrDamaged) {
			found.Damage = err
		}
		if err == nil && now.Before(r.KeepUntil) {
			found.Records = append(found.Records, r)
		}
	}
	return found, nil
}
