package cache

import "time"

// A Moment is a reading of both the monotonic clock and the wall clock. Neither is safe for a lease
// by itself. The monotonic clock stands still while the machine is suspended, and the wall clock
// can be set back.
type Moment struct {
	Monotonic time.Duration // the time since the process started
	Wall      time.Duration // the time since the Unix epoch
}

// origin is the time from which Moment.Monotonic counts.
var origin = time.Now()

// At returns the Moment of t, which must be a result of [time.Now].
func At(t time.Time) Moment {
	return Moment{Monotonic: t.Sub(origin), Wall: time.Duration(t.UnixNano())}
}

// Now returns the present Moment.
func Now() Moment {
	return At(time.Now())
}

// Add returns the Moment that is d later than m on both clocks.
func (m Moment) Add(d time.Duration) Moment {
	return Moment{Monotonic: m.Monotonic + d, Wall: m.Wall + d}
}

// Before reports whether both clocks agree that m comes before other. A deadline is therefore over
// as soon as either clock has reached it.
func (m Moment) Before(other Moment) bool {
	return m.Monotonic < other.Monotonic && m.Wall < other.Wall
}
