package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// redisPingTimeout is how long the example waits for Redis when it starts.
const redisPingTimeout = 3 * time.Second

// storage is where the library keeps its sessions, and the application keeps its own data.
type storage struct {
	sessions store.Store
	table    table
	close    func()
}

// disableRedisLog turns off the log of the Redis client, which would report an outage again and
// again. The Manager reports it instead.
var disableRedisLog = sync.OnceFunc(logging.Disable)

// openStorage connects to the Redis at redisURL. If redisURL is empty, everything is kept in memory.
func openStorage(ctx context.Context, redisURL string) (storage, error) {
	if redisURL == "" {
		return storage{
			sessions: memstore.New(),
			table:    &memoryTable{rows: map[string][]byte{}},
			close:    func() {},
		}, nil
	}

	client, err := connectRedis(ctx, redisURL)
	if err != nil {
		return storage{}, err
	}

	sessions, err := redisstore.New(client, redisstore.Options{})
	if err != nil {
		return storage{}, err
	}

	return storage{
		sessions: sessions,
		table:    redisTable{client: client},
		close: func() {
			_ = sessions.Close()
			_ = client.Close()
		},
	}, nil
}

// connectRedis returns a client for redisURL, after checking that the server answers.
func connectRedis(ctx context.Context, redisURL string) (*redis.Client, error) {
	opts, err := redis.ParseURL(redisURL)
	if err != nil {
		// The error is not wrapped, because it may quote a password from the URL.
		return nil, errors.New("-redis is not a URL like redis://127.0.0.1:6379/0")
	}
	opts.ContextTimeoutEnabled = true

	disableRedisLog()
	client := redis.NewClient(opts)

	ctx, cancel := context.WithTimeout(ctx, redisPingTimeout)
	defer cancel()

	if err := client.Ping(ctx).Err(); err != nil {
		_ = client.Close()
		return nil, fmt.Errorf("cannot reach Redis at %s: %w", opts.Addr, err)
	}
	return client, nil
}
