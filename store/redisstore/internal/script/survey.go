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

// SurveySteps makes the arguments for the steps of one run of [Survey]. It numbers the steps, so that the
// script can tell if a failover has lost one of them.
type SurveySteps struct {
	revision []byte
	taken    int
}

// NewSurveySteps returns the steps of a new survey.
func NewSurveySteps() *SurveySteps {
	rev := newRevision()
	return &SurveySteps{revision: rev[:]}
}

// next returns the arguments that every step has.
func (s *SurveySteps) next(step string) []any {
	s.taken++
	return []any{"step", step, "revision", s.revision, "number", s.taken}
}

// Begin returns the arguments that read the open list, or start a draft of it.
func (s *SurveySteps) Begin() []any {
	return s.next("begin")
}

// Sift returns the arguments that find out which of the sessions are open.
func (s *SurveySteps) Sift(ids []string) []any {
	return append(s.next("sift"), "now", time.Now().UnixMilli(), "ids", strings.Join(ids, ""))
}

// Finish returns the arguments that replace the list with which the survey began by the ids of the open
// sessions. They also store the digest, unless that is empty.
func (s *SurveySteps) Finish(began OpenList, open []string, digest []byte) []any {
	return append(s.next("finish"), "surveyed", began.text, "ids", strings.Join(open, ""), "digest", digest)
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

// ParseOpenList reads the reply of [Survey] to [SurveySteps.Begin].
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

// ParseSifted reads the reply of [Survey] to [SurveySteps.Sift]. A session that is gone is in neither result.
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

// splitHexIDs splits ids in hex that have been joined together.
func splitHexIDs(joined string) []string {
	var ids []string
	for len(joined) >= format.HexIDSize {
		ids = append(ids, joined[:format.HexIDSize])
		joined = joined[format.HexIDSize:]
	}
	return ids
}
