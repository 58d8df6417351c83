package kratos

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// lookup is a [store.Store] of one credential's session, for the length of one request.
type lookup struct {
	*server
	cookie   string // its name; empty for a token
	secret   string
	key      store.TokenKey
	reissued atomic.Pointer[[]string]
}

// answer is a session that Kratos let in.
type answer struct {
	body          []byte
	asked         time.Time
	fresh, cached *store.Record // the same, but for Cached
}

func (l *lookup) reissuedCookies() []string {
	if lines := l.reissued.Load(); lines != nil {
		return *lines
	}
	return nil
}

func (l *lookup) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	began := cmp.Or(q.Began, time.Now())
	if q.Fresh || l.cacheFor == 0 {
		return l.take(l.ask(ctx), began)
	}
	if last, known := l.answers.GetIfPresent(l.key.Hash); known && isYounger(last.asked, began, l.cacheFor) {
		return last.cached, nil
	}
	c, err := l.share(ctx, began, l.cacheFor)
	if err == nil && errors.Is(c.err, lifecycle.ErrLevelTooLow) && c.asked.Before(began) { // the user may have stepped up since
		c, err = l.share(ctx, began, time.Nanosecond)
	}
	if err != nil {
		return nil, err
	}
	return l.take(c, began)
}

// isYounger goes by both clocks, since the monotonic one stands still while the machine is suspended.
func isYounger(asked, now time.Time, age time.Duration) bool {
	return max(now.Sub(asked), now.Round(0).Sub(asked)) < age
}

// call is one question to whoami.
type call struct {
	answer
	cookies []string // that Kratos re-issued
	err     error
	done    chan struct{} // if it is shared
}

func (l *lookup) take(c *call, began time.Time) (*store.Record, error) {
	if len(c.cookies) > 0 {
		l.reissued.Store(&c.cookies)
	}
	if c.err != nil {
		return nil, c.err
	} else if c.asked.Before(began) {
		return c.cached, nil
	}
	return c.fresh, nil
}

func (l *lookup) ask(ctx context.Context) *call {
	c := &call{answer: answer{asked: time.Now()}}
	l.complete(ctx, c)
	return c
}

// share waits for a call that was made less than maxAge before began. The call is nobody's own,
// so it goes on if its first caller hangs up.
func (l *lookup) share(ctx context.Context, began time.Time, maxAge time.Duration) (*call, error) {
	l.mu.Lock()
	c := l.calls[l.key]
	if c == nil || !isYounger(c.asked, began, maxAge) {
		c = &call{answer: answer{asked: time.Now()}, done: make(chan struct{})}
		l.calls[l.key] = c
		go func() {
			defer close(c.done)
			l.complete(context.WithoutCancel(ctx), c)
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.calls[l.key] == c {
				delete(l.calls, l.key)
			}
		}()
	}
	l.mu.Unlock()
	select {
	case <-c.done:
		return c, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// complete fills c in, and keeps the cache in step.
func (l *lookup) complete(ctx context.Context, c *call) {
	last, known := l.answers.GetIfPresent(l.key.Hash)
	if c.body, c.cookies, c.err = l.whoami(ctx); c.err == nil && known && bytes.Equal(c.body, last.body) {
		c.fresh, c.cached = last.fresh, last.cached
	} else if c.err == nil {
		c.err = c.decode(l.key)
	}
	if c.err == nil {
		l.answers.Set(l.key.Hash, new(c.answer))
	} else if errors.Is(c.err, store.ErrNotFound) || errors.Is(c.err, lifecycle.ErrLevelTooLow) {
		l.answers.Invalidate(l.key.Hash)
	}
}
