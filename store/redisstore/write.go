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

// write is one call's attempt to change Redis. When it fails, it makes sure that it will
// not take effect later: each script has a deadline by Redis's own clock, and a write
// that may still be on its way is waited out.
type write struct {
	*Store
	deadline time.Time
	inDoubt  bool // a copy of a script is unaccounted for
}

// attempt gives fn one Timeout to write in.
func attempt[T any](ctx context.Context, s *Store, fn func(context.Context, *write) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, s.router.Timeout(), primary.ErrTimeout)
	defer cancel()
	w := &write{Store: s}
	w.deadline, _ = ctx.Deadline()
	result, err := fn(ctx, w)
	if err != nil && !slices.Contains([]error{store.ErrConflict, store.ErrNotFound, store.ErrTooLarge}, err) {
		s.router.ForgetChecks()
		if w.inDoubt {
			time.Sleep(time.Until(w.deadline))
		}
	}
	return result, named(storeError(err))
}

// check fails on a server that would stop halfway through a write.
func (w *write) check(ctx context.Context, key string) (primary.Clock, error) {
	return w.router.Check(ctx, key, w.keys.Probe())
}

// run runs a script that takes a [script.Window], on one key.
func (w *write) run(ctx context.Context, s *redis.Script, key string, args []any) ([]string, error) {
	using := func(eval func(context.Context, redis.Scripter, []string, ...any) *redis.Cmd) ([]string, error) {
		return w.send(ctx, key, args, func(args []any) ([]string, error) {
			return primary.Call(ctx, w.router, key, func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
				return eval(ctx, client, []string{key}, args...).StringSlice()
			})
		})
	}
	reply, err := using(s.EvalSha)
	if errors.Is(err, redis.ErrNoScript) || redis.HasErrorPrefix(err, "NOSCRIPT") {
		return using(s.Eval)
	}
	return reply, err
}

// send adds a window to args. If Redis finds itself outside it, its clock is read again.
func (w *write) send(ctx context.Context, key string, args []any, command func([]any) ([]string, error)) ([]string, error) {
	const tries = 3
	drift := w.router.Timeout() / 20
	for range tries {
		clock, err := w.check(ctx, key)
		if err != nil {
			return nil, err
		}
		window := &script.Window{NotBefore: clock.At(time.Now()).Add(-drift - clockSpread), NotAfter: clock.At(w.deadline).Add(-drift)}
		reply, err := command(window.Around(args))
		answered := err == nil || primary.IsReply(err) || errors.Is(err, primary.ErrUnconfirmed)
		w.inDoubt = w.inDoubt || window.Copies() > 1 || (!answered && (window.Copies() > 0 || ctx.Err() != nil))
		if err != nil || !script.IsUntimely(reply) {
			return reply, err
		}
		w.router.ForgetChecks()
	}
	return nil, errUntimely
}

// clockSpread is how far behind the node that was read another may be, after a redirect.
const clockSpread = 50 * time.Millisecond

var errUntimely = errors.New("the write did not reach Redis in time, by Redis's clock")
