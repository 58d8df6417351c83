package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// The values of [Page.Failure].
const (
	wrong       = "wrong"
	problem     = "problem"
	inactive    = "inactive"
	empty       = "empty"
	throttled   = "throttled"
	ended       = "ended"
	notOffered  = "not_offered"
	unavailable = "unavailable"
)

// failure is why a step did not succeed, in words for the user.
type failure struct {
	kind, text string
	retryAfter time.Duration
}

func (f *failure) Error() string { return f.text }

var (
	errInactive    = &failure{kind: inactive, text: "This account is not active."}
	errEnded       = &failure{kind: ended, text: "Your session has ended. Sign in again."}
	errNotOffered  = &failure{kind: notOffered, text: "That method cannot be used at this step."}
	errUnavailable = &failure{kind: unavailable, text: "Signing in is not possible right now. Try again in a moment.", retryAfter: time.Second}
)

func wrongSecret(method string) *failure {
	if method == store.MethodPassword {
		return &failure{kind: wrong, text: "The username or the password is wrong."}
	}
	return &failure{kind: wrong, text: "The code is wrong, or has been used."}
}

func tooManyTries(wait time.Duration) *failure {
	wait = max(wait+time.Second-1, time.Second).Truncate(time.Second)
	when := "a minute"
	if minutes := (wait + time.Minute - 1) / time.Minute; minutes > 1 {
		when = fmt.Sprintf("%d minutes", minutes)
	}
	return &failure{throttled, "There have been too many tries. Try again in " + when + ".", wait}
}

// isWrongTry reports whether the failure counts toward the limits.
func (f *failure) isWrongTry() bool {
	return f.kind == wrong || f.kind == problem || f.kind == inactive
}

// status returns 429 or 503, with Retry-After, if the user is to wait, and otherwise the status given.
func (f *failure) status(h http.Header, otherwise int) int {
	if f.retryAfter == 0 {
		return otherwise
	}
	h.Set("Retry-After", strconv.Itoa(int(f.retryAfter/time.Second)))
	if f.kind == throttled {
		return http.StatusTooManyRequests
	}
	return http.StatusServiceUnavailable
}

// explain turns any error into a failure. One that the user is not to see is logged.
func (f *Flow) explain(ctx context.Context, err error) *failure {
	if known, ok := errors.AsType[*failure](err); ok {
		return known
	} else if text, ok := errors.AsType[Problem](err); ok {
		return &failure{kind: problem, text: string(text)}
	}
	f.logFailure(ctx, err)
	return errUnavailable
}
