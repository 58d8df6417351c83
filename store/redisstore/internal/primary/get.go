package primary

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// redirectableGet does the work of [RequirePrimary] and of a GET or HGET in one command, which a
// cluster client can redirect as a whole.
var redirectableGet = redis.NewScript(`
local role_check = redis.pcall('HDEL', KEYS[1], '')
if type(role_check) == 'table' and not string.find(role_check.err, 'WRONGTYPE') then
  return role_check
end

if ARGV[1] == '' then
  return redis.call('GET', KEYS[1])
end
return redis.call('HGET', KEYS[1], ARGV[1])`)

// Get returns a field of the hash at key or, if field is empty, the string at key. It returns
// [redis.Nil] if there is no such value.
func (r *Router) Get(ctx context.Context, deadline time.Time, key, field string) (string, error) {
	var cmd *redis.StringCmd
	if field == "" {
		cmd = redis.NewStringCmd(ctx, "get", key)
	} else {
		cmd = redis.NewStringCmd(ctx, "hget", key, field)
	}

	err := r.readBatched(ctx, deadline, key, cmd)
	if err == nil {
		return cmd.Val(), nil
	}
	if errors.Is(err, redis.Nil) || !r.mayHaveMoved(ctx) {
		return "", err
	}

	// Try again outside a batch, so that the cluster client can follow a redirect.
	r.cluster.ReloadState(ctx)
	ctx, cancel := context.WithDeadlineCause(ctx, deadline, ErrTimeout)
	defer cancel()

	return Call(ctx, r, key, func(ctx context.Context, client redis.UniversalClient) (string, error) {
		return redirectableGet.Run(ctx, client, []string{key}, field).Text()
	})
}

// Read runs a script that changes nothing, and returns its reply.
//
// The script normally runs in a batch, which checks that the server is a primary. When it has to run
// outside a batch, it is given one more argument after args. It must then make that check itself, in
// the same way as [RequirePrimary].
func (r *Router) Read(ctx context.Context, script *redis.Script, key string, args []any) ([]string, error) {
	deadline := time.Now().Add(r.timeout)
	cmd := redis.NewStringSliceCmd(ctx, append([]any{"evalsha", script.Hash(), 1, key}, args...)...)

	err := r.readBatched(ctx, deadline, key, cmd)
	switch {
	case err == nil:
		return cmd.Val(), nil
	case redis.HasErrorPrefix(err, "NOSCRIPT"):
		// The second attempt sends the script's source.
	case r.mayHaveMoved(ctx):
		r.cluster.ReloadState(ctx)
	default:
		return nil, err
	}

	ctx, cancel := context.WithDeadlineCause(ctx, deadline, ErrTimeout)
	defer cancel()

	return Call(ctx, r, key, func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
		return script.Run(ctx, client, []string{key}, append(args, "check the role")...).StringSlice()
	})
}

// readBatched runs cmd on the primary of key, together with any other reads that are waiting.
func (r *Router) readBatched(ctx context.Context, deadline time.Time, key string, cmd redis.Cmder) error {
	if r.isClosed() {
		return ErrClosed
	}

	n, err := r.For(ctx, key)
	if err != nil {
		return err
	}
	return r.serverOf(n).read(ctx, deadline, key, cmd)
}

// mayHaveMoved reports whether a batched read that has failed is worth trying again, because its key
// may now be on another node. A batch follows no redirects.
func (r *Router) mayHaveMoved(ctx context.Context) bool {
	return r.cluster != nil && ctx.Err() == nil
}
