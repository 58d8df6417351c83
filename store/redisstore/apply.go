package redisstore

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/format"
	"github.com/sessiongate/sessiongate/store/redisstore/internal/script"
)

// Apply implements [store.Store]. If the change could make a cached session out of date, Apply
// returns only when every instance has either confirmed the change or lost its lease. That takes at
// most about 100 ms after the write.
//
// If Apply fails, the change may or may not have been made, but it will not be made later. A change to
// more than 500 sessions is made in batches, so that Redis can serve others in between. If it fails, it
// may have reached only some of them, and the result lists those that it is known to have ended.
func (s *Store) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	outcome, err := s.applyBatch(ctx, c, script.Batch{})
	if errors.Is(err, script.ErrCrowded) {
		outcome, err = s.applyToCrowded(ctx, c)
	}

	// The cached record is out of date after a quiet write, which is not announced. It may also be
	// out of date after a failure, and be the cause of a conflict.
	if c.Replace != nil {
		s.dropCached(c.Replace.Token)
	}
	if err != nil {
		return outcome.Result, err
	}

	if outcome.Published {
		s.awaitCaches()
	}
	return outcome.Result, nil
}

// applyBatch makes one attempt at a change. The batch is zero unless there has been a survey.
func (s *Store) applyBatch(ctx context.Context, c store.Change, batch script.Batch) (script.Outcome, error) {
	return attempt(ctx, s, func(ctx context.Context, w *write) (script.Outcome, error) {
		w.batch = batch
		return w.apply(ctx, c)
	})
}

// awaitCaches waits until no cache can miss the changes that have been published, and counts the
// wait for [Store.Stats].
func (s *Store) awaitCaches() {
	waitReason := s.subscriber.AwaitCaches()
	if waitReason == nil {
		s.earlyWrites.Add(1)
		return
	}

	waitReason = wrapError(waitReason)
	s.lastWaitReason.Store(&waitReason)
	s.waitedWrites.Add(1)
}

// apply writes the pointers that a change needs, and then makes the change itself.
func (w *write) apply(ctx context.Context, c store.Change) (script.Outcome, error) {
	if c.Owner == (store.Owner{}) && len(c.Revoke) == 1 {
		// If the token's pointer is gone, the owner stays zero and the script finds nothing to
		// write. It must run all the same, because a cache may still hold the session.
		owner, err := w.ownerOfToken(ctx, w.deadline, c.Revoke[0])
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return script.Outcome{}, err
		}
		c.Owner = owner
	}

	// Check the server before writing any pointer, so that an unsuitable server is left untouched.
	if _, err := w.checkServer(ctx, w.keys.Sessions(c.Owner)); err != nil {
		return script.Outcome{}, err
	}

	if c.Add != nil {
		return w.add(ctx, c)
	}

	if c.Replace != nil && !c.Quiet {
		if err := w.prolongPointers(ctx, c.Owner, c.Replace); err != nil {
			return script.Outcome{}, err
		}
	}
	return w.runApply(ctx, c)
}

// add makes a change that adds a session. It writes the pointers first, because a pointer without a
// record is harmless, whereas a record without a pointer could not be revoked by its id.
func (w *write) add(ctx context.Context, c store.Change) (script.Outcome, error) {
	if c.Imported {
		isRepeat, err := w.wasImported(ctx, c.Owner, c.Add)
		if err != nil || isRepeat {
			return script.Outcome{}, err
		}
	}

	if err := w.claimToken(ctx, c.Owner, c.Add); err != nil {
		return script.Outcome{}, err
	}

	// The pointer of an import is pending until its record is stored, so that an import which fails
	// in between can be repeated.
	pointer := format.Pointer{Owner: c.Owner, Pending: c.Imported}
	if err := w.writeIDPointer(ctx, c.Add, pointer); err != nil {
		return script.Outcome{}, err
	}

	outcome, err := w.runApply(ctx, c)
	if err != nil || !pointer.Pending {
		return outcome, err
	}

	pointer.Pending = false
	return outcome, w.writeIDPointer(ctx, c.Add, pointer)
}

// runApply runs the script that makes the change, and waits for the replicas if the options ask for
// that.
func (w *write) runApply(ctx context.Context, c store.Change) (script.Outcome, error) {
	key := w.keys.Sessions(c.Owner)
	forReplicas := w.waitReplicas > 0
	args := append(script.ApplyArgs(w.keys, c, forReplicas), w.batch.Args()...)

	reply, err := w.runScript(ctx, script.Apply, key, args)
	if err != nil {
		return script.Outcome{}, err
	}

	outcome, err := script.ParseOutcome(reply)
	if err != nil || !outcome.Published || !forReplicas {
		return outcome, err
	}
	return w.replicate(ctx, key, args)
}

// replicate waits until enough replicas have a change that has been made with these arguments.
//
// The WAIT command covers only the writes of its own connection, so the script is sent again together
// with it. The script finds its receipt and changes nothing, unless a failover has lost the first
// write. It then makes the change again.
func (w *write) replicate(ctx context.Context, key string, args []any) (script.Outcome, error) {
	reply, err := w.sendInWindow(ctx, key, args, func(args []any) ([]string, error) {
		return w.router.RunReplicated(ctx, w.waitReplicas, script.Apply, key, args)
	})
	if err != nil {
		return script.Outcome{}, err
	}

	outcome, err := script.ParseOutcome(reply)
	if err != nil {
		return script.Outcome{}, err
	}

	// The first run published the change, whether or not this one did.
	outcome.Published = true
	return outcome, nil
}
