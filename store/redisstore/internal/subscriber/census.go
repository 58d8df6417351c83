package subscriber

import (
	"errors"
	"fmt"
	"strings"
)

// census is what Redis can tell of instances that take no part in the roll call, as those of
// older releases do not.
type census struct {
	// era changes when anyone subscribes to anything, and when the server becomes a primary.
	era string
	// publishes grows from each census to the next, unless the statistics are reset or stale.
	publishes uint64
	doubt     error
}

// newCensus takes the reply to INFO, and the subscribers that were counted after it.
func newCensus(info string, err error, strangers int64) census {
	field := func(name string) string {
		_, rest, _ := strings.Cut(info, "\n"+name+":")
		value, _, _ := strings.Cut(rest, "\r")
		return value
	}
	replication := field("master_replid")
	c := census{era: replication + " " + field("cmdstat_subscribe")}
	_, _ = fmt.Sscanf(field("cmdstat_publish"), "calls=%d", &c.publishes)
	switch {
	case err != nil:
		c.doubt = fmt.Errorf("Redis refuses INFO: %w", err)
	case replication == "" || c.publishes == 0:
		c.doubt = errors.New("Redis's INFO lacks its replication id or its command statistics")
	case strangers != 0:
		c.doubt = errors.New("an instance of an older release, or another client, subscribes to the changes")
	}
	return c
}

// continues reports whether no stranger has subscribed at any time from last to c.
func (c census) continues(last census) bool {
	return last.doubt == nil && c.era == last.era && c.publishes > last.publishes
}
