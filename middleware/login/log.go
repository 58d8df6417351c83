package login

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/middleware"
)

// flowFailed is the source of a failure that is neither the store's nor a callback's, such as a
// damaged count or an identity that the Manager does not accept.
const flowFailed failurelog.Source = "sessiongate: a login could not be completed"

// callbackError is an error from one of the functions in [Options].
type callbackError struct {
	option string // the name of the function's field
	err    error
}

func (e *callbackError) Error() string {
	return "Options." + e.option + ": " + e.err.Error()
}

func (e *callbackError) Unwrap() error {
	return e.err
}

// logFailure logs an error that the user is not shown. Each callback is a source of its own.
func (f *Flow) logFailure(ctx context.Context, err error) {
	// This case comes first, because a callback's error may wrap any other.
	if failed, ok := errors.AsType[*callbackError](err); ok {
		source := failurelog.Source("sessiongate: login.Options." + failed.option + " failed")
		f.parts.Log.Error(ctx, source, err)
		return
	}

	// The Manager has already logged any outage that it returns.
	if !errors.Is(err, middleware.ErrStoreUnavailable) {
		f.parts.Log.Error(ctx, flowFailed, err)
	}
}
