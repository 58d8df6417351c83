package script

import (
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
)

// A Selection says which of an identity's records [Read] returns. The zero value selects all of them.
type Selection struct {
	// ID selects one session by its id, in hex.
	ID string

	// After selects a page of the sessions whose ids, in hex, are greater than it.
	After string

	// Limit is the largest number of sessions in that page. It may be zero.
	Limit int
}

// Args returns the arguments of [Read].
func (s Selection) Args() []any {
	switch {
	case s.ID != "":
		return []any{"id", s.ID}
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

// Parse reads the reply that [Read] has given for the hash of owner.
func (s Selection) Parse(reply []string, owner store.Owner) (Found, error) {
	if len(reply) < 2 || len(reply)%2 != 0 {
		return Found{}, errBadReply
	}

	found := Found{Resume: reply[0]}
	redisNow, err := strconv.ParseInt(reply[1], 10, 64)
	if err != nil {
		return Found{}, errBadReply
	}

	// As in the scripts, a record has expired only if both clocks say so. Otherwise an instance with
	// a fast clock would not find a session that it has to revoke.
	now := time.UnixMilli(min(redisNow, time.Now().UnixMilli()))

	selectsAll := s == Selection{}
	for pair := range slices.Chunk(reply[2:], 2) {
		tokenHash := pair[0]
		value := pair[1]

		// A session's entry stays behind when its damaged record is cleared away. Only a read by id
		// or by page goes through the entries.
		wasCleared := !selectsAll && tokenHash != "" && value == ""
		if wasCleared {
			continue
		}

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
