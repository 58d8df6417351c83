package format

import (
	"fmt"
	"strings"
	"time"
)

// HereEvery is how long an instance may go on sending heartbeats after it last said [Here]. Like
// [Lease], it is part of the format, because all instances must agree on it.
const HereEvery = time.Second

// A Verb is the kind of a [RollCall].
type Verb string

// These are the verbs. Seen is sent to the channel of the instance that asked, and the others are
// sent to the roll channel.
const (
	// Here says that the sender may hold a lease.
	Here Verb = "here"

	// Gone says that the sender has ended its lease, and will hold none again.
	Gone Verb = "gone"

	// Ask asks every instance to confirm that it has seen all changes before this message.
	Ask Verb = "ask"

	// Seen gives that confirmation.
	Seen Verb = "seen"
)

// rollCallFormat has the fields of a RollCall, separated by spaces.
const rollCallFormat = "%s %s %d"

// A RollCall is a message from one instance to the others. From these messages a writer learns who
// may hold a lease and who has seen its change, so that it need not wait for the leases to expire.
type RollCall struct {
	Verb Verb

	// From is the random id of the sender's connection, as given to [Keys.LinkChannel].
	From string

	// Question is the number of the question in an Ask or a Seen. Each question of an instance has
	// a higher number than the one before.
	Question uint64
}

// Encode returns the text of the message.
func (c RollCall) Encode() string {
	return fmt.Sprintf(rollCallFormat, c.Verb, c.From, c.Question)
}

// DecodeRollCall reads the result of [RollCall.Encode]. It returns the zero RollCall, which has no
// Verb, for a message that it cannot read.
func DecodeRollCall(message string) RollCall {
	var c RollCall
	_, err := fmt.Fscanf(strings.NewReader(message), rollCallFormat, &c.Verb, &c.From, &c.Question)
	if err != nil {
		return RollCall{}
	}
	return c
}
