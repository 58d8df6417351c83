package redisstore

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// Apply implements [store.Store]. A change that caches must hear of returns only
// when every cache has either confirmed it or, after one lease, stopped answering. A
// change that fails may have been made, but will not be made later.
func (s *Store) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	out, err := attempt(ctx, s, func(ctx context.Context, w *write) (script.Outcome, error) { return w.apply(ctx, c) })
	if c.Replace != nil && s.cache != nil {
		s.cache.Drop(c.Replace.Token)
	}
	if err != nil {
		return store.Result{}, err
	}
	if out.Published {
		s.awaitCaches()
	}
	return out.Result, nil
}

func (s *Store) awaitCaches() {
	if doubt := s.subscriber.AwaitCaches(); doubt == nil {
		s.earlyWrites.Add(1)
	} else {
		s.lastDoubt.Store(new(named(doubt)))
		s.waitedWrites.Add(1)
	}
}

func (w *write) apply(ctx context.Context, c store.Change) (out script.Outcome, err error) {
	if c.Owner == (store.Owner{}) && len(c.Revoke) == 1 {
		// With no pointer there is nothing to write, but caches must still be told.
		if c.Owner, err = w.ownerOfToken(ctx, w.deadline, c.Revoke[0]); err != nil && !errors.Is(err, store.ErrNotFound) {
			return out, err
		}
	}
	if _, err := w.check(ctx, w.keys.Sessions(c.Owner)); err != nil {
		return out, err
	}
	if c.Add != nil {
		return w.add(ctx, c)
	}
	if c.Replace != nil && !c.Quiet {
		if err := w.prolongPointers(ctx, c.Owner, c.Replace); err != nil {
			return out, err
		}
	}
	return w.runApply(ctx, c)
}

func (w *write) add(ctx context.Context, c store.Change) (script.Outcome, error) {
	if c.Imported {
		if known, err := w.isKnown(ctx, w.deadline, c.Owner, c.Add); known || err != nil {
			return script.Outcome{}, err
		}
	}
	if err := w.claimToken(ctx, w.deadline, c.Owner, c.Add); err != nil {
		return script.Outcome{}, err
	}
	if err := w.writeIDPointer(ctx, c.Add, format.Pointer{Owner: c.Owner, Pending: c.Imported}); err != nil {
		return script.Outcome{}, err
	}
	out, err := w.runApply(ctx, c)
	if err == nil && c.Imported {
		err = w.writeIDPointer(ctx, c.Add, format.Pointer{Owner: c.Owner})
	}
	return out, err
}

func (w *write) runApply(ctx context.Context, c store.Change) (script.Outcome, error) {
	key, args := w.keys.Sessions(c.Owner), script.ApplyArgs(w.keys, c, w.replicas > 0)
	out, err := script.ParseOutcome(w.run(ctx, script.Apply, key, args))
	if err != nil || !out.Published || w.replicas == 0 {
		return out, err
	}
	// WAIT speaks only of its own connection's writes, so the script runs again
	// beside it. The receipt makes that a repeat, unless a failover has lost it.
	out, err = script.ParseOutcome(w.send(ctx, key, args, func(args []any) ([]string, error) {
		return w.router.RunReplicated(ctx, w.replicas, script.Apply, key, args)
	}))
	out.Published = true
	return out, err
}
