package primary

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// Fields returns the names of the fields of the hash at key.
//
// The hash may be large. So the command is not part of a batch, where it would hold up other reads, and
// not part of a script, where it would take Redis several times as long.
func (r *Router) Fields(ctx context.Context, key string) ([]string, error) {
	return Call(ctx, r, key, func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
		// A cluster client sends a pipeline to the primary if any of its commands is a write.
		pipe := client.Pipeline()
		checkRole := RequirePrimary(ctx, pipe, key)
		fields := pipe.HKeys(ctx, key)
		if err := execute(ctx, pipe); err != nil {
			return nil, err
		}

		if err := checkRole(); err != nil {
			return nil, err
		}
		return fields.Result()
	})
}
