package primary

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"
)

// ErrUnconfirmed means that a write was made on the primary, but too few replicas confirmed it.
var ErrUnconfirmed = errors.New("too few of the replicas in Options.WaitReplicas confirmed the write")

// RunReplicated runs a script, and then waits until the given number of replicas have confirmed its
// writes. It returns [ErrUnconfirmed] if they do not within half of the timeout.
//
// The WAIT command must use the same connection as the script, and a cluster client would send the
// two to different nodes. RunReplicated therefore picks the node and follows redirects itself.
func (r *Router) RunReplicated(
	ctx context.Context, replicas int, script *redis.Script, key string, args []any,
) ([]string, error) {
	n, err := r.For(ctx, key)
	if err != nil {
		return nil, err
	}

	next := target{node: n}
	for {
		asking := next.asking
		reply, err := CallNode(ctx, r, next.node, func(ctx context.Context, n Node) ([]string, error) {
			pipe := n.Pipeline()
			if asking {
				pipe.Do(ctx, "asking")
			}
			run := script.Eval(ctx, pipe, []string{key}, args...)
			return r.executeAndWait(ctx, pipe, run, replicas)
		})
		if err == nil {
			return reply, nil
		}

		next, err = r.followRedirect(ctx, err)
		if err != nil {
			return nil, err
		}
	}
}

// executeAndWait adds a WAIT to the pipeline, sends it, and returns the reply to its command run.
func (r *Router) executeAndWait(
	ctx context.Context, pipe redis.Pipeliner, run *redis.Cmd, replicas int,
) ([]string, error) {
	// A limit of zero would make Redis wait for ever.
	limit := max(1, r.timeout.Milliseconds()/2)
	wait := pipe.Do(ctx, "wait", replicas, limit)

	if err := execute(ctx, pipe); err != nil {
		return nil, err
	}
	if err := cmp.Or(run.Err(), wait.Err()); err != nil {
		return nil, err
	}

	confirmed, _ := wait.Int()
	if confirmed < replicas {
		return nil, fmt.Errorf("%w: %d of %d", ErrUnconfirmed, confirmed, replicas)
	}
	return run.StringSlice()
}

// A target says where to send a command.
type target struct {
	node Node

	// asking is true after an ASK redirect, when the command must be preceded by ASKING.
	asking bool
}

// followRedirect returns the target that a MOVED or ASK error names. It returns reply itself if that
// is any other error, or names a node that is not known.
func (r *Router) followRedirect(ctx context.Context, reply error) (target, error) {
	asking := false
	addr, moved := redis.IsMovedError(reply)
	if !moved {
		addr, asking = redis.IsAskError(reply)
	}
	if !moved && !asking {
		return target{}, reply
	}

	primaries, err := r.All(ctx)
	if err != nil {
		return target{}, err
	}

	for _, p := range primaries {
		if p.Node.Options().Addr == addr {
			return target{node: p.Node, asking: asking}, nil
		}
	}
	return target{}, reply
}
