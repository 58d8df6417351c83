package subscriber

import (
	"errors"
	"fmt"
	"strings"
)

// serverStats is one reading of Redis's statistics. It shows whether there may be unknown
// subscribers: instances that hold a lease but take no part in the roll call, such as those of an
// older release. While there may be any, a writer must wait for the leases to expire.
type serverStats struct {
	// replicationID changes when the server restarts or becomes a primary.
	replicationID string

	// subscribeCalls changes whenever any client subscribes to any channel.
	subscribeCalls string

	// publishCalls grows from each reading to the next, because this instance publishes in between.
	// If it does not, the statistics have been reset or are stale.
	publishCalls uint64

	// waitReason is not nil if this reading does not rule out unknown subscribers.
	waitReason error
}

// newServerStats makes a reading from the result of an INFO command, and from the number of unknown
// subscribers that were counted right after it.
func newServerStats(info string, infoErr error, unknownSubscribers int64) serverStats {
	stats := serverStats{
		replicationID:  infoField(info, "master_replid"),
		subscribeCalls: infoField(info, "cmdstat_subscribe"),
	}

	// If the field is missing or malformed, the count stays zero.
	_, _ = fmt.Sscanf(infoField(info, "cmdstat_publish"), "calls=%d", &stats.publishCalls)

	switch {
	case infoErr != nil:
		stats.waitReason = fmt.Errorf("Redis refuses INFO: %w", infoErr)
	case stats.replicationID == "" || stats.publishCalls == 0:
		stats.waitReason = errors.New("Redis's INFO lacks its replication id or its command statistics")
	case unknownSubscribers != 0:
		stats.waitReason = errors.New(
			"an instance of an older release, or another client, subscribes to the changes")
	}
	return stats
}

// infoField returns the value of a field in a reply to INFO, or "" if there is no such field.
func infoField(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// continues reports whether there was no unknown subscriber at any time from the previous reading
// to s. That holds if there was none then, and nobody has subscribed to the same primary since.
func (s serverStats) continues(previous serverStats) bool {
	sameServer := s.replicationID == previous.replicationID
	nobodySubscribed := s.subscribeCalls == previous.subscribeCalls
	notReset := s.publishCalls > previous.publishCalls

	return previous.waitReason == nil && sameServer && nobodySubscribed && notReset
}
