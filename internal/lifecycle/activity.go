package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// TouchInterval returns how often a session's activity is written to the store. It returns 0 for
// a session that has no idle timeout, whose activity is never written.
func (s *Sessions) TouchInterval(record *store.Record) time.Duration {
	return s.LifetimeOf(record).IdleTimeout / 10
}

// TouchIsDue reports whether a request at now should be written to the store as activity.
func (s *Sessions) TouchIsDue(record *store.Record, now time.Time) bool {
	interval := s.TouchInterval(record)
	return interval > 0 && now.Sub(record.LastActive) >= interval && !IsPending(record)
}

var errNotDue = errors.New("another request has recorded the activity")

// Touch writes a session's activity to the store. A failure is logged and not returned, because
// the request was rightly let in.
func (s *Sessions) Touch(ctx context.Context, key store.TokenKey) {
	ctx = context.WithoutCancel(ctx)

	_, _ = s.rewrite(ctx, store.Query{Token: key}, quietly, func(record *store.Record, at time.Time) error {
		if !s.TouchIsDue(record, at) {
			return errNotDue
		}

		record.LastActive = at
		return nil
	})
}
