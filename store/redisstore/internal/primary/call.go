package primary

import (
	"cmp"
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/redis/go-redis/v9"
)

// Call runs fn, which sends commands about one key, within the Router's timeout. The client that
// fn is given follows the redirects of a Redis Cluster.
//
// If the time runs out or ctx ends, Call returns while fn may still be running.
func Call[T any](
	ctx context.Context, r *Router, key string, fn func(context.Context, redis.UniversalClient) (T, error),
) (T, error) {
	return withTimeout(ctx, r, func(ctx context.Context) (T, error) {
		n, err := r.For(ctx, key)
		if err != nil {
			var zero T
			return zero, err
		}

		return withConnection(ctx, r.serverOf(n), func(client Node) (T, error) {
			if r.cluster != nil {
				// The client of a single node would not follow redirects.
				return fn(ctx, r.client)
			}
			return fn(ctx, client)
		})
	})
}

// CallNode is like [Call], but sends the commands to the server of n and follows no redirects.
func CallNode[T any](
	ctx context.Context, r *Router, n Node, fn func(context.Context, Node) (T, error),
) (T, error) {
	return withTimeout(ctx, r, func(ctx context.Context) (T, error) {
		return withConnection(ctx, r.serverOf(n), func(client Node) (T, error) {
			return fn(ctx, client)
		})
	})
}

// withTimeout waits for fn until the Router's timeout has passed or ctx has ended.
//
// A cluster client ignores deadlines while it reads a reply, and every client ignores cancellation.
// So fn runs on a goroutine of its own, which may be left behind.
func withTimeout[T any](ctx context.Context, r *Router, fn func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, r.timeout, ErrTimeout)
	defer cancel()

	var zero T
	var value T // belongs to the goroutine until it has sent on done
	done := make(chan error, 1)
	started := r.Go(func(context.Context) {
		var err error
		value, err = fn(ctx)
		done <- err
	})
	if !started {
		return zero, ErrClosed
	}

	var err error
	select {
	case err = <-done:
	case <-ctx.Done():
		canceled := errors.Is(ctx.Err(), context.Canceled)
		if canceled || !arrivesLate(done, r.timeout) {
			return zero, context.Cause(ctx)
		}
		err = <-done
	}

	// Report a timeout in the same way whether the context or the socket noticed it first.
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
		return zero, cmp.Or(context.Cause(ctx), ErrTimeout)
	}
	return value, err
}

// arrivesLate gives an answer a last chance after the caller's time is up, and reports whether it
// can now be received from done.
//
// In an overloaded process, Redis may have answered long ago while the goroutine that reads the
// answer is still waiting for a CPU. The caller therefore goes to the back of the run queue a few
// times, for as long as that queue is slow.
func arrivesLate(done chan error, timeout time.Duration) bool {
	const maxYields = 8

	for range maxYields {
		if len(done) > 0 {
			return true
		}

		began := time.Now()
		runtime.Gosched()
		overloaded := time.Since(began) >= timeout/10
		if !overloaded {
			break
		}
	}
	return len(done) > 0
}
