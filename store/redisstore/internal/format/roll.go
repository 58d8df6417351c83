package format

import (
	"fmt"
	"strings"
	"time"
)

// HereEvery is how long after its last [Here] an instance may go on sending heartbeats. It is
// part of the format, as the Lease is.
const HereEvery = time.Second

// Verb begins a message between instances.
type Verb string

// The verbs. All but Seen go to the roll channel.
const (
	Here Verb = "here" // the sender may hold a lease
	Gone Verb = "gone" // it will hold none again
	Ask  Verb = "ask"  // who has seen everything before this question?
	Seen Verb = "seen" // the sender has; this goes to the asker's own channel
)

// RollCall is a message between instances.
type RollCall struct {
	Verb     Verb
	From     string // the sender's link
	Question uint64 // of Ask and Seen; it grows
}

// Encode returns the three with spaces between.
func (c RollCall) Encode() string { return fmt.Sprintf("%s %s %d", c.Verb, c.From, c.Question) }

// DecodeRollCall returns no Verb for a message that cannot be read.
func DecodeRollCall(message string) (c RollCall) {
	if _, err := fmt.Fscanf(strings.NewReader(message), "%s %s %d", &c.Verb, &c.From, &c.Question); err != nil {
		return RollCall{}
	}
	return c
}
