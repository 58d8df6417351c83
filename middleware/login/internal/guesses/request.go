package guesses

import (
	"context"
	"errors"
	"slices"
	"time"
)

// A request is something that one try wants done to a count.
type request struct {
	// edit makes the request's change to the count's tries, and reports whether there was any. It is
	// called again in a later round if it returns errBusy, or if the change could not be written.
	edit func(tries []try, now time.Time) (edited []try, changed bool, err error)

	// makesRoom says that the request ends a reservation, and so goes before those that want one.
	makesRoom bool

	// If the request has not been served by giveUpAt, its answer is tooLate.
	giveUpAt time.Time
	tooLate  error

	// These fields are set by submit.
	ctx    context.Context
	answer chan error
}

var (
	errWaitedTooLong = &ThrottledError{Wait: time.Second}
	errStoreTooSlow  = errors.New("the store is too slow for the tries at one account")
)

// peekRequest asks whether wrong tries fill one of the count's limits. It changes nothing.
func peekRequest(c count, giveUpAt time.Time) *request {
	edit := func(tries []try, now time.Time) ([]try, bool, error) {
		err := c.check(tries, now)
		if errors.Is(err, errBusy) {
			return tries, false, nil
		}
		return tries, false, err
	}
	return &request{edit: edit, giveUpAt: giveUpAt, tooLate: errWaitedTooLong}
}

// reserveRequest adds a hold's try to its count, as soon as the limits allow.
func reserveRequest(h *hold, giveUpAt time.Time) *request {
	edit := func(tries []try, now time.Time) ([]try, bool, error) {
		if err := h.count.check(tries, now); err != nil {
			return tries, false, err
		}

		h.try.At = now.UnixMilli()
		return append(tries, h.try), true, nil
	}
	return &request{edit: edit, giveUpAt: giveUpAt, tooLate: errWaitedTooLong}
}

// finishRequest takes a hold's try out of its count, and adds a wrong try if it was one.
func finishRequest(h *hold, wasWrong bool) *request {
	edit := func(tries []try, now time.Time) ([]try, bool, error) {
		tries = slices.DeleteFunc(tries, func(t try) bool { return t == h.try })
		if wasWrong {
			tries = h.count.withWrong(tries, now)
		}
		return tries, true, nil
	}
	return &request{edit: edit, makesRoom: true, giveUpAt: time.Now().Add(maxWait), tooLate: errStoreTooSlow}
}

// reasonToDrop returns why the request should no longer be served, or nil.
func (r *request) reasonToDrop(now time.Time) error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	if !now.Before(r.giveUpAt) {
		return r.tooLate
	}
	return nil
}
