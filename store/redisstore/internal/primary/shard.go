package primary

import (
	"errors"
	"strconv"
	"strings"
)

// ClusterSlots is the number of slots in a whole Redis Cluster.
const ClusterSlots = 16384

// These are the positions of the fields in a line of the reply to CLUSTER NODES.
const (
	fieldID        = 0
	fieldFlags     = 2
	fieldEpoch     = 6
	fieldFirstSlot = 8
)

// A Shard is what a primary in a Redis Cluster says about itself.
type Shard struct {
	// Layout is the node's id and its slots, including the slots that are being moved.
	Layout string

	// Epoch is the node's configuration epoch. It changes if the node loses its role or a slot and gets
	// it back, which Layout would not show.
	Epoch string

	// Slots is the number of slots that the node serves.
	Slots int

	// Migrating is true while a slot is being moved to another node.
	Migrating bool

	// Importing is true while a slot is being moved to this node.
	Importing bool
}

// CombineShards returns a Shard that describes all the primaries together.
func CombineShards(primaries []Info) Shard {
	var whole Shard
	for _, p := range primaries {
		whole.Layout += p.Layout
		whole.Slots += p.Slots
		whole.Migrating = whole.Migrating || p.Migrating
		whole.Importing = whole.Importing || p.Importing
	}
	return whole
}

// ParseShard reads a node's own line in its reply to CLUSTER NODES. It returns an error if the node
// is not a primary.
func ParseShard(nodes string) (Shard, error) {
	for line := range strings.Lines(nodes) {
		// Every heartbeat gets here, so avoid splitting the lines of the other nodes.
		if !strings.Contains(line, "myself") {
			continue
		}

		fields := strings.Fields(line)
		if len(fields) < fieldFirstSlot || !strings.HasPrefix(fields[fieldFlags], "myself,master") {
			continue
		}

		ranges := fields[fieldFirstSlot:]
		text := strings.Join(ranges, " ")
		return Shard{
			Layout:    fields[fieldID] + " " + text,
			Epoch:     fields[fieldEpoch],
			Slots:     countSlots(ranges),
			Migrating: strings.Contains(text, "->-"),
			Importing: strings.Contains(text, "-<-"),
		}, nil
	}
	return Shard{}, errors.New("a cluster node is no longer a primary")
}

// countSlots returns the number of slots in ranges such as "0-5460" and "5461". It skips the notes
// about slots that are being moved, which are in square brackets.
func countSlots(ranges []string) int {
	count := 0
	for _, text := range ranges {
		from, to, _ := strings.Cut(text, "-")
		first, err := strconv.Atoi(from)
		if err != nil {
			continue
		}

		last, _ := strconv.Atoi(to) // A range of one slot has no end.
		count += max(last, first) - first + 1
	}
	return count
}
