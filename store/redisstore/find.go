package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// Find implements [store.Store]. For a current token that sessiongate issued, it makes one round
// trip to Redis, or none if the session is cached.
func (s *Store) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	if q.Token == (store.TokenKey{}) {
		found, err := s.findByID(ctx, q.Owner, q.ID)
		return found, wrapError(err)
	}

	timeout := s.router.Timeout()
	if s.cache != nil && !q.Fresh {
		cached, waited := s.findCached(ctx, &q)
		if cached != nil {
			s.hits.Add(1)
			return cached, nil
		}
		timeout -= waited
	}

	s.misses.Add(1)
	found, err := s.findByToken(ctx, q.Token, timeout)
	return found, wrapError(err)
}

// findCached returns the cached record for q, or nil. If the lease has lapsed, it may wait for the
// next one. It also returns how much of the call's timeout that has used, which is at most half.
func (s *Store) findCached(ctx context.Context, q *store.Query) (cached *store.Record, waited time.Duration) {
	began := q.Began
	if began.IsZero() {
		began = time.Now()
	}
	asOf := cache.At(began)

	cached = s.cache.Get(q.Token, asOf)
	if cached != nil {
		return cached, 0
	}

	limit := s.router.Timeout() / 2
	waitBegan := time.Now()
	cached = s.cache.Await(ctx, q.Token, asOf, limit)
	return cached, min(time.Since(waitBegan), limit)
}

// findByToken reads a token's record from Redis, and brings the cache up to date with the answer.
func (s *Store) findByToken(
	ctx context.Context, token store.TokenKey, timeout time.Duration,
) (*store.Record, error) {
	now := time.Now()

	// The mark must be taken before the read, so that a change which races with it is noticed.
	mark := s.changes.Mark(cache.At(now))

	read, err := s.readByToken(ctx, now.Add(timeout), token)
	if errors.Is(err, store.ErrNotFound) {
		s.dropCached(token)
	}
	if err != nil {
		return nil, err
	}

	// An expired record stays in its hash until a later write clears it away.
	if !now.Before(read.record.KeepUntil) {
		s.dropCached(token)
		return nil, store.ErrNotFound
	}

	s.updateCache(token, read, mark)
	return read.record, nil
}

// updateCache caches a record that was read by token, if that token can still be used. Otherwise it
// drops whatever the cache has for the token.
func (s *Store) updateCache(token store.TokenKey, read tokenRead, mark cache.Mark) {
	if s.cache == nil {
		return
	}

	if read.record.Token != token || !read.record.Session.Active {
		s.cache.Drop(token)
		return
	}
	s.cache.Put(read.record, read.size, mark.About(read.owner, token))
}

func (s *Store) dropCached(token store.TokenKey) {
	if s.cache != nil {
		s.cache.Drop(token)
	}
}

// A tokenRead is the result of reading a record by its token.
type tokenRead struct {
	record *store.Record
	owner  store.Owner
	size   int // the length of the value in the token's field
}

// readByToken reads the record of a current or replaced token.
func (s *Store) readByToken(ctx context.Context, deadline time.Time, token store.TokenKey) (tokenRead, error) {
	owner, err := s.ownerOfToken(ctx, deadline, token)
	if err != nil {
		return tokenRead{}, err
	}

	value, err := s.get(ctx, deadline, s.keys.Sessions(owner), format.TokenField(token))
	if err != nil {
		return tokenRead{}, err
	}

	read := tokenRead{owner: owner, size: len(value)}
	hexID, isRetired := format.RetiredTo(value)
	if isRetired {
		read.record, err = s.readByID(ctx, deadline, owner, hexID)
	} else {
		read.record, err = record.Decode(value, owner, token.Hash)
	}
	return read, err
}

// findByID reads the record of a session. If owner is zero, it first looks the owner up.
func (s *Store) findByID(ctx context.Context, owner store.Owner, id uuid.UUID) (*store.Record, error) {
	deadline := time.Now().Add(s.router.Timeout())

	if owner == (store.Owner{}) {
		pointer, err := s.readPointer(ctx, deadline, s.keys.IDPointer(id))
		if err != nil {
			return nil, err
		}
		owner = pointer.Owner
	}
	return s.readByID(ctx, deadline, owner, format.HexID(id))
}

// readByID reads one record from the hash of its owner.
func (s *Store) readByID(
	ctx context.Context, deadline time.Time, owner store.Owner, hexID string,
) (*store.Record, error) {
	ctx, cancel := context.WithDeadlineCause(ctx, deadline, primary.ErrTimeout)
	defer cancel()

	found, err := s.readRecords(ctx, owner, script.Selection{IDs: []string{hexID}})
	if err != nil {
		return nil, err
	}
	if found.Damage != nil {
		return nil, found.Damage
	}
	if len(found.Records) == 0 {
		return nil, store.ErrNotFound
	}
	return found.Records[0], nil
}

// readRecords reads the selected records of one owner. It reports damage in the result and not as an
// error, so that a listing can go on.
func (s *Store) readRecords(ctx context.Context, owner store.Owner, which script.Selection) (script.Found, error) {
	reply, err := s.runOnSessions(ctx, script.Read, owner, which.Args())
	if errors.Is(err, store.ErrDamaged) {
		return script.Found{Damage: err}, nil
	}
	if err != nil {
		return script.Found{}, err
	}
	return script.ParseFound(reply, owner)
}

// runOnSessions runs a script on the hash of one owner. The script must be harmless if it runs late or twice.
func (s *Store) runOnSessions(ctx context.Context, lua *redis.Script, owner store.Owner, args []any) ([]string, error) {
	key := s.keys.Sessions(owner)
	run := func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
		return lua.Run(ctx, client, []string{key}, args...).StringSlice()
	}

	reply, err := primary.Call(ctx, s.router, key, run)
	return reply, storeError(err)
}

// get returns a field of the hash at key or, if field is empty, the string at key.
func (s *Store) get(ctx context.Context, deadline time.Time, key, field string) (string, error) {
	value, err := s.router.Get(ctx, deadline, key, field)
	return value, storeError(err)
}
