package script

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
)

// timeSize is the number of bytes in which a script gives a time.
const timeSize = 8

// BeginArgs returns the arguments with which [Survey] reads the open list, or starts a draft of it.
func BeginArgs() []any {
	rev := newRevision()
	return []any{"step", "begin", "revision", rev[:]}
}

// An OpenList is what a survey finds when it begins.
type OpenList struct {
	// IDs are the ids on the list, in hex. An id may be there twice.
	IDs []string

	// IsDraft is true if the list lacks the sessions that were added before it was started.
	IsDraft bool

	// Digest is the stored [format.Digest] if the list is a draft. It may be empty or damaged.
	Digest string

	// ReadAt is when the list was read, by Redis's clock.
	ReadAt time.Time

	// text is the stored form of the list.
	text string
}

// ParseOpenList reads the reply of [Survey] to [BeginArgs].
func ParseOpenList(reply []string) (OpenList, error) {
	if len(reply) != 4 {
		return OpenList{}, errBadReply
	}
	header := reply[0]
	ids := reply[1]

	redisNow, err := strconv.ParseInt(reply[2], 10, 64)
	if err != nil {
		return OpenList{}, errBadReply
	}

	return OpenList{
		IDs:     splitHexIDs(ids),
		IsDraft: header != "",
		Digest:  reply[3],
		ReadAt:  time.UnixMilli(redisNow),
		text:    header + ids,
	}, nil
}

// SiftArgs returns the arguments with which [Survey] finds out which of the sessions are open.
func SiftArgs(ids []string) []any {
	return []any{"step", "sift", "now", time.Now().UnixMilli(), "ids", strings.Join(ids, "")}
}

// ParseSifted reads the reply of [Survey] to [SiftArgs]. A session that is gone is in neither result.
func ParseSifted(reply []string) (open []string, revoked []format.RevokedSession, err error) {
	if len(reply) != 3 {
		return nil, nil, errBadReply
	}

	revokedIDs := splitHexIDs(reply[1])
	times := []byte(reply[2])
	if len(times) != timeSize*len(revokedIDs) {
		return nil, nil, errBadReply
	}

	for i, id := range revokedIDs {
		millis := binary.BigEndian.Uint64(times[timeSize*i:])
		revoked = append(revoked, format.RevokedSession{ID: id, KeepUntil: time.UnixMilli(int64(millis))})
	}
	return splitHexIDs(reply[0]), revoked, nil
}

// FinishArgs returns the arguments with which [Survey] replaces the list that it began with by the ids of
// the open sessions. It also stores the digest, unless that is empty.
func FinishArgs(began OpenList, open []string, digest []byte) []any {
	return []any{"step", "finish", "surveyed", began.text, "ids", strings.Join(open, ""), "digest", digest}
}

// splitHexIDs splits ids in hex that have been joined together.
func splitHexIDs(joined string) []string {
	var ids []string
	for len(joined) >= format.HexIDSize {
		ids = append(ids, joined[:format.HexIDSize])
		joined = joined[format.HexIDSize:]
	}
	return ids
}
