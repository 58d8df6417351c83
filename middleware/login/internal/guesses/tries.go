package guesses

import (
	"cmp"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
)

// triesName names the record that holds a count's tries, as a JSON array.
const triesName = "guesses v1"

// try is one element of that array.
type try struct {
	// At is when the try was reserved, or when it was found wrong, in Unix milliseconds.
	At int64 `json:"at"`

	// From names the guesser: a session's id, or the tag of an address or of a known browser.
	From  string `json:"from"`
	Known bool   `json:"known,omitempty"`

	// Pending is a random number while the try is reserved, by which its request finds it again. It
	// is zero for a wrong try.
	Pending uint32 `json:"pending,omitempty"`

	// Earlier is how many earlier wrong tries have been merged into this one. See count.mergeWithin.
	Earlier int `json:"earlier,omitempty"`
}

func (t try) isReserved() bool {
	return t.Pending != 0
}

func (t try) madeAt() time.Time {
	return time.UnixMilli(t.At)
}

// expiresAt returns when a try no longer counts toward any of the count's limits.
func (c count) expiresAt(t try) time.Time {
	if t.isReserved() {
		return t.madeAt().Add(CheckTime)
	}

	var longest time.Duration
	for _, l := range c.limits {
		longest = max(longest, l.window)
	}
	return t.madeAt().Add(longest)
}

// forever is the count.mergeWithin that merges all wrong tries into one.
const forever = time.Duration(math.MaxInt64)

// withWrong returns the tries with a wrong one of the count's guesser added.
func (c count) withWrong(tries []try, now time.Time) []try {
	wrong := try{At: now.UnixMilli(), From: c.from, Known: c.known}
	if c.mergeWithin == 0 {
		return append(tries, wrong)
	}

	// Tries are merged if they fall into the same period, and then all count from the latest of them.
	period := c.mergeWithin.Milliseconds()
	i := slices.IndexFunc(tries, func(t try) bool {
		return !t.isReserved() && t.At/period == wrong.At/period
	})
	if i >= 0 {
		wrong.Earlier = tries[i].Earlier + 1
		tries = slices.Delete(tries, i, i+1)
	}
	return append(tries, wrong)
}

// decode returns the tries in a record's data that have not expired, oldest first.
func (c count) decode(data []byte, now time.Time) ([]try, error) {
	if data == nil {
		return nil, nil
	}

	var tries []try
	if err := json.Unmarshal(data, &tries); err != nil {
		return nil, errors.New("a count of guesses is damaged")
	}
	tries = slices.DeleteFunc(tries, func(t try) bool { return !now.Before(c.expiresAt(t)) })

	// Instances whose clocks differ may have added them out of order.
	slices.SortStableFunc(tries, func(a, b try) int { return cmp.Compare(a.At, b.At) })
	return tries, nil
}

// encode returns a record that expires with the last of its tries. No tries make no record.
func (c count) encode(tries []try) (expiring.Content, error) {
	if len(tries) == 0 {
		return expiring.Content{}, nil
	}

	data, err := json.Marshal(tries)
	if err != nil {
		return expiring.Content{}, err
	}

	last := slices.MaxFunc(tries, func(a, b try) int { return c.expiresAt(a).Compare(c.expiresAt(b)) })
	return expiring.Content{Data: data, ExpiresAt: c.expiresAt(last)}, nil
}
