package primary

import (
	"context"
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"
)

// IsReply reports whether err is an answer from Redis, as opposed to a failure to get an answer.
func IsReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// IsWrongType reports whether a command failed because its key holds another type of value. The
// error must not be nil.
func IsWrongType(err error) bool {
	return strings.Contains(err.Error(), "WRONGTYPE")
}

// execute sends a pipeline, and returns an error if the pipeline failed as a whole. If Redis
// answers a single command with an error, the caller finds that error in the command.
func execute(ctx context.Context, pipe redis.Pipeliner) error {
	cmds, err := pipe.Exec(ctx)
	if err == nil {
		return nil
	}

	for _, cmd := range cmds {
		if IsReply(cmd.Err()) {
			return nil
		}
	}
	return err
}

// RequirePrimary adds a write that changes nothing to the pipeline. A replica refuses that write,
// which exposes a client that reads from replicas or has not heard of a failover.
//
// Call the returned function after the pipeline has been sent. It returns nil if the server is a
// primary.
func RequirePrimary(ctx context.Context, pipe redis.Pipeliner, key string) (checkRole func() error) {
	cmd := pipe.HDel(ctx, key, "")

	return func() error {
		// Redis checks its role before the key's type, so only a primary complains of the type.
		err := cmd.Err()
		if err == nil || IsWrongType(err) {
			return nil
		}
		return err
	}
}
