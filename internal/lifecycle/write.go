package lifecycle

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/store"
)

// apply makes one change in the store. It ignores the cancellation of ctx, because a client that
// hangs up must not be able to stop a revoke.
func (s *Sessions) apply(ctx context.Context, change store.Change) (store.Result, error) {
	ctx = context.WithoutCancel(ctx)
	result, err := s.cfg.Store.Apply(ctx, change)
	return result, s.outages.storeError(ctx, err)
}

// A rewriteMode says how a record is rewritten.
type rewriteMode int

const (
	// announced makes caches and watchers hear of the write.
	announced rewriteMode = iota

	// quietly lets them miss it.
	quietly

	// evenIfPending is like announced, but also rewrites a pending session.
	evenIfPending
)

// An editFunc changes a copy of a live record. If it returns an error, nothing is written.
type editFunc func(record *store.Record, now time.Time) error

// rewrite edits the record that q finds, and returns it as it was written. It returns
// [store.ErrNotFound] unless the session is live.
//
// The edited copy is stored only if nothing else has been written to the record meanwhile;
// otherwise rewrite starts again. So it never revives a session, and never undoes another write.
func (s *Sessions) rewrite(ctx context.Context, q store.Query, how rewriteMode, edit editFunc) (*store.Record, error) {
	var edited *store.Record
	err := s.RetryConflicts(ctx, func() error {
		stored, err := s.read(ctx, q)
		if err != nil {
			return err
		}

		at := now()
		mayEdit := s.isLive(stored, at) || (how == evenIfPending && awaitsSecondFactor(stored, at))
		if !mayEdit {
			return store.ErrNotFound
		}

		edited = new(*stored)
		edited.Session = *stored.Session.Clone()
		if err := edit(edited, at); err != nil {
			return err
		}
		s.setDeadlines(edited)

		_, err = s.apply(ctx, store.Change{Owner: ownerOf(edited), Replace: edited, Quiet: how == quietly})
		return err
	})
	if err != nil {
		return nil, err
	}
	return edited, nil
}

// setDeadlines brings the times that a store goes by into line with the session.
func (s *Sessions) setDeadlines(record *store.Record) {
	record.LiveUntil = record.Deadline(s.idleTimeout)
	if expiresAt := ExpiresAt(record); expiresAt.After(record.KeepUntil) {
		record.KeepUntil = expiresAt
	}
}

// maxWriteAttempts is how often a write is tried while other writes come first.
const maxWriteAttempts = 100

// writesCollide is the source, in the log, of a write that was given up after that many attempts.
const writesCollide failurelog.Source = "sessiongate: concurrent writes keep colliding"

// RetryConflicts calls write again for as long as it returns [store.ErrConflict]. After 100
// attempts it gives up, and returns [ErrUnavailable].
func (s *Sessions) RetryConflicts(ctx context.Context, write func() error) error {
	return s.outages.retryConflicts(ctx, write)
}

func (o *outages) retryConflicts(ctx context.Context, write func() error) error {
	for attempt := range maxWriteAttempts {
		err := write()
		if !errors.Is(err, store.ErrConflict) {
			return err
		}

		// The pause is random and grows, so that writers who have collided draw apart.
		longestPause := time.Duration(1+attempt*attempt) * 20 * time.Microsecond
		time.Sleep(rand.N(longestPause))
	}
	return o.unavailable(ctx, writesCollide, errors.New("too many concurrent writes to one session or value"))
}
