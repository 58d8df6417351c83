package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

// These are the values of [Page.Failure], which documents them.
const (
	failedWrong       = "wrong"
	failedProblem     = "problem"
	failedInactive    = "inactive"
	failedEmpty       = "empty"
	failedThrottled   = "throttled"
	failedLocked      = "locked"
	failedExpired     = "expired"
	failedEnded       = "ended"
	failedNoCookies   = "no_cookies"
	failedNotOffered  = "not_offered"
	failedUnavailable = "unavailable"
)

// A failure says why a step did not succeed, in words for the user.
type failure struct {
	kind string
	text string

	// retryAfter is set, to a whole number of seconds, if the user is to wait and then try again.
	retryAfter time.Duration

	// isUncounted is set if this request has checked no secret, although its kind says otherwise.
	isUncounted bool
}

func (f *failure) Error() string {
	return f.text
}

var (
	errInactive   = &failure{kind: failedInactive, text: "This account is not active."}
	errEnded      = &failure{kind: failedEnded, text: "Your session has ended. Sign in again."}
	errNotOffered = &failure{kind: failedNotOffered, text: "That method cannot be used at this step."}
	errNoCode     = &failure{kind: failedEmpty, text: "Enter the code."}
	errSignedOut  = &failure{kind: failedEnded, text: "You signed out after that form was shown. Sign in again."}
	errNoCookies  = &failure{
		kind: failedNoCookies,
		text: "Your browser has not kept the cookie that signs you in. Allow cookies for this site, and try again.",
	}
	errAccountChanged = &failure{
		kind: failedExpired,
		text: "Your account changed while that code was being checked. Enter a new code.",
	}
	errLocked = &failure{
		kind: failedLocked,
		text: "There have been too many wrong codes, so your authenticator app is locked. Use a recovery code, or ask for help.",
	}
	errStillSignedIn = &failure{
		kind:       failedUnavailable,
		text:       "You are still signed in, because signing out is not possible right now. Try again in a moment.",
		retryAfter: time.Second,
	}
	errUnavailable = &failure{
		kind:       failedUnavailable,
		text:       "Signing in is not possible right now. Try again in a moment.",
		retryAfter: time.Second,
	}
)

func tooManyTries(wait time.Duration) *failure {
	wait = max(roundUp(wait, time.Second), time.Second)

	when := "a minute"
	if minutes := roundUp(wait, time.Minute) / time.Minute; minutes > 1 {
		when = fmt.Sprintf("%d minutes", minutes)
	}

	return &failure{
		kind:       failedThrottled,
		text:       "There have been too many tries. Try again in " + when + ".",
		retryAfter: wait,
	}
}

func tooSoonForCode(wait time.Duration) *failure {
	wait = roundUp(wait, time.Second)

	return &failure{
		kind:       failedThrottled,
		text:       fmt.Sprintf("You asked for a code a moment ago. You can ask for another in %d s.", wait/time.Second),
		retryAfter: wait,
	}
}

func roundUp(d, unit time.Duration) time.Duration {
	return (d + unit - 1).Truncate(unit)
}

// isWrongTry reports whether the failure counts toward the limits on guesses.
func (f *failure) isWrongTry() bool {
	return f.isRejection() && !f.isUncounted
}

// isRejection reports whether the application has turned the form down.
func (f *failure) isRejection() bool {
	return f.kind == failedWrong || f.kind == failedProblem || f.kind == failedInactive
}

// mustWait reports whether the form was turned away whatever was in it, so that correcting it would
// not help.
func (f *failure) mustWait() bool {
	return f.kind == failedThrottled || f.kind == failedLocked || f.kind == failedUnavailable
}

// askToWait returns the status of the response to such a failure, and sets Retry-After if the wait
// has a known end.
func (f *failure) askToWait(h http.Header) (status int) {
	if f.retryAfter != 0 {
		h.Set("Retry-After", strconv.Itoa(int(f.retryAfter/time.Second)))
	}

	if f.kind == failedUnavailable {
		return http.StatusServiceUnavailable
	}
	return http.StatusTooManyRequests
}

// explain turns any error into a failure. If the error is not for the user to see, it is logged.
func (f *Flow) explain(ctx context.Context, err error) *failure {
	if failed, ok := errors.AsType[*failure](err); ok {
		return failed
	}
	if throttled, ok := errors.AsType[*guesses.ThrottledError](err); ok {
		return tooManyTries(throttled.Wait)
	}
	if tooSoon, ok := errors.AsType[*tooSoonError](err); ok {
		return tooSoonForCode(tooSoon.wait)
	}
	if errors.Is(err, guesses.ErrLocked) {
		return errLocked
	}
	if problem, ok := errors.AsType[Problem](err); ok {
		return &failure{kind: failedProblem, text: string(problem)}
	}

	f.logFailure(ctx, err)
	return errUnavailable
}
