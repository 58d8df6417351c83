package kratos

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// watchInterval is how often Kratos is asked about a watched session.
const watchInterval = 10 * time.Second

// lookup finds the session of one credential, for the length of one request. It implements
// [lifecycle.ReadOnlyStore].
type lookup struct {
	server     *server
	cookieName string // empty for a token
	secret     string // the cookie's value, or the token
	key        store.TokenKey

	// reissued holds the Set-Cookie lines with which Kratos has renewed the cookie.
	reissued atomic.Pointer[[]string]
}

func (l *lookup) reissuedCookies() []string {
	lines := l.reissued.Load()
	if lines == nil {
		return nil
	}
	return *lines
}

// Find answers from the cache if it may, and otherwise asks Kratos.
func (l *lookup) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	began := cmp.Or(q.Began, time.Now())
	cacheFor := l.server.cacheFor
	if q.Fresh || cacheFor == 0 {
		return l.resultOf(l.ownCall(ctx), began)
	}

	last, ok := l.server.answers.GetIfPresent(l.key.Hash)
	if ok && isYounger(last.askedAt, began, cacheFor) {
		return last.cached, nil
	}

	c, err := l.sharedCall(ctx, began, cacheFor)
	if err != nil {
		return nil, err
	}

	// A call from before this request may have missed a step-up, so its refusal is not final.
	if errors.Is(c.err, lifecycle.ErrLevelTooLow) && c.askedAt.Before(began) {
		c, err = l.sharedCall(ctx, began, time.Nanosecond)
		if err != nil {
			return nil, err
		}
	}
	return l.resultOf(c, began)
}

// resultOf returns what a finished call means for a request that began at that time.
func (l *lookup) resultOf(c *call, began time.Time) (*store.Record, error) {
	if len(c.cookies) > 0 {
		l.reissued.Store(&c.cookies)
	}

	if c.err != nil {
		return nil, c.err
	}
	if c.askedAt.Before(began) {
		return c.cached, nil
	}
	return c.fresh, nil
}

// Watch reports a possible change every ten seconds, because Kratos announces no changes.
func (l *lookup) Watch(ctx context.Context, _ store.Owner, _ store.TokenKey) <-chan struct{} {
	due := make(chan struct{})
	timer := time.AfterFunc(watchInterval, func() { close(due) })
	context.AfterFunc(ctx, func() { timer.Stop() })
	return due
}

// isYounger reports whether less than maxAge has passed between then and now. It asks the wall
// clock as well as the monotonic one, which stands still while the machine is suspended.
func isYounger(then, now time.Time, maxAge time.Duration) bool {
	monotonicAge := now.Sub(then)
	wallAge := now.Round(0).Sub(then)
	return max(monotonicAge, wallAge) < maxAge
}
