package redisstore

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/cache"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// Find implements [store.Store]. A token that sessiongate issued takes one round
// trip, or none if it is cached.
func (s *Store) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	if q.Token == (store.TokenKey{}) {
		record, err := s.findByID(ctx, q)
		return record, named(err)
	}
	timeout := s.router.Timeout()
	if s.cache != nil && !q.Fresh {
		if q.Began.IsZero() {
			q.Began = time.Now()
		}
		began := cache.At(q.Began)
		record := s.cache.Get(q.Token, began)
		if record == nil {
			start := time.Now()
			record = s.cache.Await(ctx, q.Token, began, timeout/2)
			timeout -= min(time.Since(start), timeout/2)
		}
		if record != nil {
			s.hits.Add(1)
			return record, nil
		}
	}
	s.misses.Add(1)
	record, err := s.findByToken(ctx, q.Token, timeout)
	return record, named(err)
}

func (s *Store) findByToken(ctx context.Context, token store.TokenKey, timeout time.Duration) (*store.Record, error) {
	now := time.Now()
	before, deadline := s.changes.Mark(cache.At(now)), now.Add(timeout)
	owner, err := s.ownerOfToken(ctx, deadline, token)
	var value string
	if err == nil {
		value, err = s.get(ctx, deadline, s.keys.Sessions(owner), format.TokenField(token))
	}
	var found *store.Record
	if id, retired := format.RetiredTo(value); retired {
		found, err = s.readByID(ctx, deadline, owner, id)
	} else if err == nil {
		found, err = record.Decode(value, owner, token.Hash)
	}
	if err == nil && !now.Before(found.KeepUntil) {
		found, err = nil, store.ErrNotFound
	}
	if s.cache != nil {
		if err == nil && found.Token == token && found.Session.Active {
			s.cache.Put(found, len(value), before.About(owner, token))
		} else if err == nil || errors.Is(err, store.ErrNotFound) {
			s.cache.Drop(token)
		}
	}
	return found, err
}

func (s *Store) findByID(ctx context.Context, q store.Query) (*store.Record, error) {
	deadline := time.Now().Add(s.router.Timeout())
	if q.Owner == (store.Owner{}) {
		p, err := s.readPointer(ctx, deadline, s.keys.IDPointer(q.ID))
		if err != nil {
			return nil, err
		}
		q.Owner = p.Owner
	}
	return s.readByID(ctx, deadline, q.Owner, format.HexID(q.ID))
}

func (s *Store) readByID(ctx context.Context, deadline time.Time, owner store.Owner, id string) (*store.Record, error) {
	ctx, cancel := context.WithDeadlineCause(ctx, deadline, primary.ErrTimeout)
	defer cancel()
	found, err := s.readRecords(ctx, owner, script.Selection{ID: id})
	switch {
	case err != nil:
		return nil, err
	case found.Damage != nil:
		return nil, found.Damage
	case len(found.Records) == 0:
		return nil, store.ErrNotFound
	}
	return found.Records[0], nil
}

func (s *Store) readRecords(ctx context.Context, owner store.Owner, which script.Selection) (script.Found, error) {
	key := s.keys.Sessions(owner)
	reply, err := primary.Call(ctx, s.router, key, func(ctx context.Context, client redis.UniversalClient) ([]string, error) {
		return script.Read.Run(ctx, client, []string{key}, which.Args()...).StringSlice()
	})
	if err = storeError(err); errors.Is(err, store.ErrDamaged) {
		return script.Found{Damage: err}, nil
	} else if err != nil {
		return script.Found{}, err
	}
	return which.Parse(reply, owner)
}

func (s *Store) get(ctx context.Context, deadline time.Time, key, field string) (string, error) {
	value, err := s.router.Get(ctx, deadline, key, field)
	return value, storeError(err)
}
