package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

const (
	// unconfirmedLimit is how long a watched session is trusted while the store does not answer.
	unconfirmedLimit = 3 * time.Second

	// lastChance is how long the store has to show that a session which seems to have run out was
	// in fact used or extended.
	lastChance = 500 * time.Millisecond

	// confirmRetryDelay is the pause before the store is asked again after a failure.
	confirmRetryDelay = 250 * time.Millisecond
)

// AwaitEnd blocks until a session has ended or can no longer be confirmed, and returns the reason.
// Until then, it passes each new reading of the session to seen. It returns early if ctx ends.
func (f *Finder) AwaitEnd(ctx context.Context, record *store.Record, seen func(*store.Record)) error {
	for ctx.Err() == nil {
		latest, err := f.confirmAndWait(ctx, record, seen)
		if err != nil {
			return err
		}
		record = latest
	}
	return ctx.Err()
}

// confirmAndWait reads a session, and waits until that reading may be out of date.
func (f *Finder) confirmAndWait(ctx context.Context, known *store.Record, seen func(*store.Record)) (*store.Record, error) {
	// The watch begins before the read, so that no change can slip in between them.
	watchCtx, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	changed := f.store.Watch(watchCtx, ownerOf(known), known.Token)

	latest, err := f.confirm(ctx, known)
	if err != nil {
		return nil, err
	}
	seen(latest)

	select {
	case <-changed:
	case <-time.After(time.Until(latest.Deadline(f.idleTimeout))):
	case <-ctx.Done():
	}
	return latest, nil
}

// confirm returns the session as it is now, or the reason why it can no longer be trusted. If the
// store fails, confirm goes on trying for a short time.
func (f *Finder) confirm(ctx context.Context, known *store.Record) (*store.Record, error) {
	timeLeft := max(0, time.Until(known.Deadline(f.idleTimeout)))
	patience := min(timeLeft, unconfirmedLimit-lastChance) + lastChance
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	for {
		latest, err := f.store.Find(limited, store.Query{Token: known.Token, Fresh: true})
		if err == nil {
			return latest, latest.Ended(now(), f.idleTimeout)
		}

		// The error is judged by the caller's context, so that missing our own limit is an outage.
		err = f.outages.storeError(ctx, err)
		if errors.Is(err, store.ErrNotFound) {
			return nil, cmp.Or(known.Ended(now(), f.idleTimeout), store.ErrRevoked)
		}
		if !errors.Is(err, ErrUnavailable) {
			// Asking again would not change an answer such as Kratos's that the level is too low.
			return nil, err
		}

		select {
		case <-time.After(confirmRetryDelay):
		case <-limited.Done():
			return nil, cmp.Or(known.Ended(now(), f.idleTimeout), err)
		}
	}
}
