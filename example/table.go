package main

import (
	"context"
	"encoding/json"
	"errors"
	"sync"

	"github.com/redis/go-redis/v9"
)

// A table stands in for your database. It maps keys to rows of bytes, and a missing row is nil.
type table interface {
	// get returns the row with the given key.
	get(ctx context.Context, key string) ([]byte, error)

	// update atomically replaces a row with the result of change, which it may call more than once.
	// If change returns an error, the row stays as it was.
	update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error
}

// decodeRow decodes a row of JSON. A missing row gives the zero T.
func decodeRow[T any](row []byte) (T, error) {
	var value T
	if row == nil {
		return value, nil
	}

	err := json.Unmarshal(row, &value)
	return value, err
}

// updateRow atomically changes a row that holds a T as JSON, and returns the new value.
func updateRow[T any](ctx context.Context, t table, key string, change func(*T) error) (T, error) {
	var updated T
	err := t.update(ctx, key, func(row []byte) ([]byte, error) {
		value, err := decodeRow[T](row)
		if err != nil {
			return nil, err
		}

		if err := change(&value); err != nil {
			return nil, err
		}

		updated = value
		return json.Marshal(value)
	})
	return updated, err
}

// A memoryTable is a table in this process's memory.
type memoryTable struct {
	mu   sync.Mutex
	rows map[string][]byte
}

func (t *memoryTable) get(_ context.Context, key string) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()

	return t.rows[key], nil
}

func (t *memoryTable) update(_ context.Context, key string, change func([]byte) ([]byte, error)) error {
	t.mu.Lock()
	defer t.mu.Unlock()

	row, err := change(t.rows[key])
	if err != nil {
		return err
	}

	t.rows[key] = row
	return nil
}

// redisKeyPrefix keeps the table's keys apart from the other keys in Redis.
const redisKeyPrefix = "sessiongate-example:"

// A redisTable is a table that keeps each row in a Redis string.
type redisTable struct {
	client *redis.Client
}

func (t redisTable) get(ctx context.Context, key string) ([]byte, error) {
	return rowFromReply(t.client.Get(ctx, redisKeyPrefix+key))
}

func (t redisTable) update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	key = redisKeyPrefix + key

	attempt := func(tx *redis.Tx) error {
		row, err := rowFromReply(tx.Get(ctx, key))
		if err != nil {
			return err
		}

		row, err = change(row)
		if err != nil {
			return err
		}

		_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
			return pipe.Set(ctx, key, row, 0).Err()
		})
		return err
	}

	// The transaction fails if another client writes the key first. It then starts over with the new row.
	for {
		err := t.client.Watch(ctx, attempt, key)
		if !errors.Is(err, redis.TxFailedErr) {
			return err
		}
	}
}

// rowFromReply returns the row in the reply to a GET, or nil if the key does not exist.
func rowFromReply(reply *redis.StringCmd) ([]byte, error) {
	if errors.Is(reply.Err(), redis.Nil) {
		return nil, nil
	}
	return reply.Bytes()
}
