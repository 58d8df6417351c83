package redisstore

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

const (
	// maxWindowTries is how often a script is sent before the store gives up on reading Redis's
	// clock correctly.
	maxWindowTries = 3

	// clockSpread is how far the clock of one node may be behind that of another. It matters when a
	// script is redirected away from the node whose clock was read.
	clockSpread = 50 * time.Millisecond
)

var errUntimely = errors.New("the write did not reach Redis in time, by Redis's clock")

// refusals are the errors with which a healthy server declines a write.
//
// [script.ErrCrowded] is not among them. The change is sent anew after that error, so any copy of the first
// attempt must be past its deadline by then.
var refusals = []error{store.ErrConflict, store.ErrNotFound, store.ErrTooLarge}

// A write is one call's attempt to change something in Redis.
//
// A write that has failed must not take effect later, when it could undo a newer write. Each script
// therefore carries a deadline by Redis's own clock, after which it does nothing. If a script may
// still be on its way when the call fails, the call does not return before that deadline.
type write struct {
	*Store
	deadline time.Time
	batch    script.Batch // the sessions that a change is to reach, if a survey has found them
	inDoubt  bool         // whether a copy of a script has been sent and not answered
}

// attempt calls fn with a new write, which has until the store's timeout to finish. It returns the
// error of fn in the form in which the store's methods return it.
func attempt[T any](ctx context.Context, s *Store, fn func(context.Context, *write) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, s.router.Timeout(), primary.ErrTimeout)
	defer cancel()

	deadline, _ := ctx.Deadline()
	w := &write{Store: s, deadline: deadline}
	result, err := fn(ctx, w)

	failed := err != nil && !slices.Contains(refusals, err)
	if failed {
		// The server may have been replaced by one with another clock or other permissions.
		s.router.ForgetChecks()

		if w.inDoubt {
			time.Sleep(time.Until(w.deadline))
		}
	}
	return result, wrapError(storeError(err))
}

// checkServer returns a reading of the clock of the primary for key. It returns an error if that
// server lacks a command, and so would stop halfway through a write.
func (w *write) checkServer(ctx context.Context, key string) (primary.Clock, error) {
	return w.router.Check(ctx, key, w.keys.Probe())
}

// runScript runs a script that takes a [script.Window], on one key.
//
// It does not use [redis.Script.Run], which would send the same window a second time if Redis did
// not have the script. That would count as a copy that was never answered.
func (w *write) runScript(ctx context.Context, s *redis.Script, key string, args []any) ([]string, error) {
	reply, err := w.eval(ctx, s.EvalSha, key, args)
	if errors.Is(err, redis.ErrNoScript) || redis.HasErrorPrefix(err, "NOSCRIPT") {
		return w.eval(ctx, s.Eval, key, args)
	}
	return reply, err
}

// An evalFunc is the method Eval or EvalSha of a [redis.Script].
type evalFunc func(ctx context.Context, client redis.Scripter, keys []string, args ...any) *redis.Cmd

func (w *write) eval(ctx context.Context, eval evalFunc, key string, args []any) ([]string, error) {
	return w.sendInWindow(ctx, key, args, func(args []any) ([]string, error) {
		run := func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
			return eval(ctx, client, []string{key}, args...).StringSlice()
		}
		return primary.Call(ctx, w.router, key, run)
	})
}

// sendInWindow adds a [script.Window] to the arguments of a script, and calls send with them. If
// Redis answers that its clock is outside the window, the script has done nothing. sendInWindow then
// reads that clock again, and tries a new window.
func (w *write) sendInWindow(
	ctx context.Context, key string, args []any, send func(args []any) ([]string, error),
) ([]string, error) {
	for range maxWindowTries {
		clock, err := w.checkServer(ctx, key)
		if err != nil {
			return nil, err
		}

		window := w.newWindow(clock)
		reply, err := send(window.AddTo(args))
		if mayStillArrive(ctx, window, err) {
			w.inDoubt = true
		}
		if err != nil || !script.IsUntimely(reply) {
			return reply, err
		}

		w.router.ForgetChecks()
	}
	return nil, errUntimely
}

// newWindow returns the span from now until the deadline, by the server's clock. It moves both ends
// a little earlier, in case that clock has fallen behind since it was read.
func (w *write) newWindow(clock primary.Clock) *script.Window {
	drift := w.router.Timeout() / 20

	return &script.Window{
		NotBefore: clock.At(time.Now()).Add(-drift - clockSpread),
		NotAfter:  clock.At(w.deadline).Add(-drift),
	}
}

// mayStillArrive reports whether a copy of a script may reach Redis after its call has returned err.
func mayStillArrive(ctx context.Context, window *script.Window, err error) bool {
	copies := window.Copies()
	if copies > 1 {
		// go-redis has retried, so any answer is only for the last copy.
		return true
	}

	answered := err == nil || primary.IsReply(err) || errors.Is(err, primary.ErrUnconfirmed)
	if answered {
		return false
	}

	// If ctx has ended, a goroutine that was left behind may be about to send the first copy.
	return copies > 0 || ctx.Err() != nil
}
