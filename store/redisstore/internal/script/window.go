package script

import (
	"slices"
	"strconv"
	"sync/atomic"
	"time"
)

// A Window is the span of time, by Redis's clock, in which a script may take effect. It also counts
// how often its command is sent, so each command needs a new Window.
type Window struct {
	NotBefore time.Time
	NotAfter  time.Time

	copies copyCounter
}

// AddTo returns a copy of args to which the window's arguments have been added.
func (w *Window) AddTo(args []any) []any {
	return append(slices.Clip(args),
		"not_before", w.NotBefore.UnixMilli(),
		"not_after", w.NotAfter.UnixMilli(),
		"copy", &w.copies,
	)
}

// Copies returns how often go-redis has sent the command so far. That can be more than once, because
// go-redis retries a command without telling its caller.
func (w *Window) Copies() int {
	return int(w.copies.n.Load())
}

// IsUntimely reports whether a reply says that the script ran outside its [Window], and so did
// nothing.
func IsUntimely(reply []string) bool {
	return len(reply) > 0 && reply[0] == statusUntimely
}

// A copyCounter is an argument whose value is 1 in the first copy of a command, 2 in the second, and
// so on. It relies on go-redis encoding the arguments anew for each copy.
type copyCounter struct {
	n atomic.Int64
}

// MarshalBinary counts a copy, and returns its number.
func (c *copyCounter) MarshalBinary() ([]byte, error) {
	return strconv.AppendInt(nil, c.n.Add(1), 10), nil
}

// String returns the count for a trace or a log, without changing it.
func (c *copyCounter) String() string {
	return strconv.FormatInt(c.n.Load(), 10)
}
