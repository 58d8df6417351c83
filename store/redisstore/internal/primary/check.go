package primary

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// recheckAfter is how long the result of a check is used. It bounds how far a server's clock can
// drift from the latest reading.
const recheckAfter = 20 * time.Second

// A Clock is a reading of a server's clock.
type Clock struct {
	serverTime time.Time // what the server's clock showed
	receivedAt time.Time // when that answer arrived, by the local clock
}

// At returns what the server's clock shows at the local time t. The result is a little early,
// because the reading took some time to arrive.
func (c Clock) At(t time.Time) time.Time {
	return c.serverTime.Add(t.Sub(c.receivedAt))
}

// Check makes sure that the primary of key can run a write script to its end, and returns a reading
// of that server's clock. unusedKey must name a key that does not exist.
//
// Check remembers a good result for a while, so most calls send nothing to Redis.
func (r *Router) Check(ctx context.Context, key, unusedKey string) (Clock, error) {
	n, err := r.For(ctx, key)
	if err != nil {
		return Clock{}, err
	}

	s := r.serverOf(n)
	known := s.clock.Load()
	if known != nil && time.Since(known.receivedAt) < recheckAfter {
		return *known, nil
	}

	clock, err := CallNode(ctx, r, n, func(ctx context.Context, n Node) (Clock, error) {
		return check(ctx, n, unusedKey)
	})
	if err != nil {
		if r.cluster != nil {
			// The node may have been replaced.
			r.cluster.ReloadState(ctx)
		}
		return Clock{}, err
	}

	s.clock.Store(&clock)
	return clock, nil
}

// ForgetChecks makes the next [Router.Check] of each server ask that server again.
func (r *Router) ForgetChecks() {
	for _, s := range r.servers.Range {
		s.(*server).clock.Store(nil)
	}
}

// check reads the server's clock, and tries the commands that a script runs after its first write.
// Redis does not undo a script that fails halfway, so a missing command must be found beforehand.
func check(ctx context.Context, n Node, unusedKey string) (Clock, error) {
	pipe := n.Pipeline()
	serverTime := pipe.Time(ctx)
	needed := []redis.Cmder{
		serverTime,
		pipe.HRandField(ctx, unusedKey, 1),
		pipe.Do(ctx, "pexpire", unusedKey, 1, "gt"),
		pipe.PTTL(ctx, unusedKey),
		pipe.HLen(ctx, unusedKey),
	}
	if err := execute(ctx, pipe); err != nil {
		return Clock{}, err
	}

	// Other errors do not matter. In particular, a node of a cluster redirects a command only after
	// it has checked the command's name, its arguments and the ACL.
	for _, cmd := range needed {
		if err := cmd.Err(); isUnsupported(err) {
			name := strings.ToUpper(cmd.Name())
			return Clock{}, fmt.Errorf("the server must be Redis 7.0 or later and allow %s: %w", name, err)
		}
	}

	if err := serverTime.Err(); err != nil {
		return Clock{}, err
	}
	return Clock{serverTime: serverTime.Val(), receivedAt: time.Now()}, nil
}

// unsupportedPrefixes are the beginnings of the errors with which Redis refuses a command that it
// does not know or does not allow.
var unsupportedPrefixes = []string{"unknown command", "wrong number of arguments", "syntax error", "NOPERM"}

func isUnsupported(err error) bool {
	if err == nil {
		return false
	}
	return slices.ContainsFunc(unsupportedPrefixes, func(prefix string) bool {
		return redis.HasErrorPrefix(err, prefix)
	})
}
