package main

import (
	"context"
	"encoding/json"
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

type storage struct {
	sessions store.Store
	table    table
	close    func()
}

var quietRedis = sync.OnceFunc(logging.Disable) // the Manager reports outages, once

func openStorage(ctx context.Context, redisURL string) (storage, error) {
	if redisURL == "" {
		return storage{memstore.New(), &memoryTable{rows: map[string][]byte{}}, func() {}}, nil
	}
	opts, err := redis.ParseURL(redisURL)
	if err != nil { // which may quote a password
		return storage{}, errors.New("-redis is not a URL like redis://127.0.0.1:6379/0")
	}
	quietRedis()
	opts.ContextTimeoutEnabled = true
	client := redis.NewClient(opts)
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	if err := client.Ping(ctx).Err(); err != nil {
		_ = client.Close()
		return storage{}, fmt.Errorf("cannot reach Redis at %s: %w", opts.Addr, err)
	}
	sessions, err := redisstore.New(client, redisstore.Options{})
	return storage{sessions, redisTable{client}, func() {
		_ = sessions.Close()
		_ = client.Close()
	}}, err
}

// table stands in for your database. A missing row is nil.
type table interface {
	get(ctx context.Context, key string) ([]byte, error)
	// swap changes a row atomically.
	swap(ctx context.Context, key string, change func([]byte) ([]byte, error)) error
}

func decodeRow[T any](text []byte) (value T, err error) {
	if text != nil {
		err = json.Unmarshal(text, &value)
	}
	return value, err
}

// update changes a row that holds a T, and returns its new value.
func update[T any](ctx context.Context, t table, key string, change func(*T) error) (value T, err error) {
	err = t.swap(ctx, key, func(text []byte) (_ []byte, err error) {
		if value, err = decodeRow[T](text); err != nil {
			return nil, err
		}
		if err := change(&value); err != nil {
			return nil, err
		}
		return json.Marshal(value)
	})
	return value, err
}

type memoryTable struct {
	mu   sync.Mutex
	rows map[string][]byte
}

func (t *memoryTable) get(_ context.Context, key string) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.rows[key], nil
}

func (t *memoryTable) swap(_ context.Context, key string, change func([]byte) ([]byte, error)) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	text, err := change(t.rows[key])
	if err != nil {
		return err
	}
	t.rows[key] = text
	return nil
}

type redisTable struct{ client *redis.Client }

const tablePrefix = "sessiongate-example:"

func readRow(cmd *redis.StringCmd) ([]byte, error) {
	if errors.Is(cmd.Err(), redis.Nil) {
		return nil, nil
	}
	return cmd.Bytes()
}

func (t redisTable) get(ctx context.Context, key string) ([]byte, error) {
	return readRow(t.client.Get(ctx, tablePrefix+key))
}

func (t redisTable) swap(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	key = tablePrefix + key
	for {
		err := t.client.Watch(ctx, func(tx *redis.Tx) error {
			text, err := readRow(tx.Get(ctx, key))
			if err == nil {
				text, err = change(text)
			}
			if err == nil {
				_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Set(ctx, key, text, 0).Err() })
			}
			return err
		}, key)
		if !errors.Is(err, redis.TxFailedErr) {
			return err
		}
	}
}
