package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// A record is kept in the hash of its owner. A session id does not name that owner, and neither does
// a token that another system issued. Each of those therefore has a [format.Pointer] to the owner.

func (s *Store) readPointer(ctx context.Context, deadline time.Time, key string) (format.Pointer, error) {
	value, err := s.get(ctx, deadline, key, "")
	if err != nil {
		return format.Pointer{}, err
	}
	return format.DecodePointer(value)
}

// ownerOfToken returns the owner that a token names, or else the owner that its pointer leads to.
func (s *Store) ownerOfToken(ctx context.Context, deadline time.Time, token store.TokenKey) (store.Owner, error) {
	if token.Owner != (store.Owner{}) {
		return token.Owner, nil
	}

	pointer, err := s.readPointer(ctx, deadline, s.keys.TokenPointer(token))
	return pointer.Owner, err
}

// writeIDPointer sets the pointer for the session id of r, to last as long as r.
func (s *Store) writeIDPointer(ctx context.Context, r *store.Record, pointer format.Pointer) error {
	key := s.keys.IDPointer(r.Session.ID)
	_, err := s.do(ctx, "set", key, pointer.Encode(), "px", format.KeepFor(r.KeepUntil))
	return err
}

// prolongPointers makes the pointers of r last as long as r, and restores its id pointer if that has
// been lost. It does not restore a token pointer, because a logout may have taken the loss of that
// pointer for the end of the session.
func (s *Store) prolongPointers(ctx context.Context, owner store.Owner, r *store.Record) error {
	idKey := s.keys.IDPointer(r.Session.ID)
	pointer := format.Pointer{Owner: owner}
	ttl := format.KeepFor(r.KeepUntil)

	prolong := func(ctx context.Context, client redis.UniversalClient) ([]redis.Cmder, error) {
		pipe := client.Pipeline()
		pipe.SetNX(ctx, idKey, pointer.Encode(), time.Duration(ttl)*time.Millisecond)
		pipe.Do(ctx, "pexpire", idKey, ttl, "gt")
		if r.Token.Owner == (store.Owner{}) {
			pipe.Do(ctx, "pexpire", s.keys.TokenPointer(r.Token), ttl, "gt")
		}
		return pipe.Exec(ctx)
	}

	_, err := primary.Call(ctx, s.router, idKey, prolong)
	return err
}

// wasImported reports whether the session of r has been stored before. Either its pointer or its
// record is enough to show that, so the loss of one key does not let a repeated import bring a
// revoked session back.
func (w *write) wasImported(ctx context.Context, owner store.Owner, r *store.Record) (bool, error) {
	pointer, err := w.readPointer(ctx, w.deadline, w.keys.IDPointer(r.Session.ID))
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return false, err
	}

	hasPointer := err == nil
	if hasPointer && !pointer.Pending {
		return true, nil
	}

	// An earlier import may have stopped before or after it stored the record, and it may have
	// named another owner.
	owners := []store.Owner{owner}
	if hasPointer && pointer.Owner != owner {
		owners = append(owners, pointer.Owner)
	}

	for _, candidate := range owners {
		_, err := w.readByID(ctx, w.deadline, candidate, format.HexID(r.Session.ID))
		if err == nil {
			return true, nil
		}
		if !errors.Is(err, store.ErrNotFound) {
			return false, err
		}
	}
	return false, nil
}

// claimToken points the token of r at owner, if that token names no owner itself. It returns
// [store.ErrConflict] if the token already belongs to another owner.
func (w *write) claimToken(ctx context.Context, owner store.Owner, r *store.Record) error {
	if r.Token.Owner != (store.Owner{}) {
		return nil
	}

	key := w.keys.TokenPointer(r.Token)
	ttl := format.KeepFor(r.KeepUntil)
	created, err := w.do(ctx, "set", key, format.Pointer{Owner: owner}.Encode(), "px", ttl, "nx")
	if err != nil || created {
		return err
	}

	existing, err := w.readPointer(ctx, w.deadline, key)
	if err != nil {
		return err
	}
	if existing.Owner != owner {
		return store.ErrConflict
	}

	_, err = w.do(ctx, "pexpire", key, ttl, "gt")
	return err
}

// do runs a command on one key. It returns false if Redis's reply is nil, as it is for a SET with NX
// that finds the key already there.
func (s *Store) do(ctx context.Context, command, key string, args ...any) (bool, error) {
	return primary.Call(ctx, s.router, key, func(ctx context.Context, client redis.UniversalClient) (bool, error) {
		err := client.Do(ctx, append([]any{command, key}, args...)...).Err()
		if errors.Is(err, redis.Nil) {
			return false, nil
		}
		return err == nil, err
	})
}
