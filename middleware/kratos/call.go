package kratos

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// answer is a session that Kratos has let in.
type answer struct {
	body    []byte
	askedAt time.Time

	// The two records differ only in their Cached field.
	fresh  *store.Record
	cached *store.Record
}

// call is one request to whoami, and its outcome.
type call struct {
	answer
	cookies []string // the Set-Cookie lines with which Kratos renewed the cookie
	err     error

	// done is closed when a shared call has finished. It is nil if the call is not shared.
	done chan struct{}
}

// ownCall asks Kratos for this request alone.
func (l *lookup) ownCall(ctx context.Context) *call {
	c := &call{answer: answer{askedAt: time.Now()}}
	l.complete(ctx, c)
	return c
}

// sharedCall waits for a call that started less than maxAge before began, and starts one if there
// is none. Parallel requests with one credential thereby cost Kratos a single call.
func (l *lookup) sharedCall(ctx context.Context, began time.Time, maxAge time.Duration) (*call, error) {
	c := l.joinOrStart(ctx, began, maxAge)

	select {
	case <-c.done:
		return c, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *lookup) joinOrStart(ctx context.Context, began time.Time, maxAge time.Duration) *call {
	l.server.mu.Lock()
	defer l.server.mu.Unlock()

	c := l.server.calls[l.key]
	if c != nil && isYounger(c.askedAt, began, maxAge) {
		return c
	}

	c = &call{
		answer: answer{askedAt: time.Now()},
		done:   make(chan struct{}),
	}
	l.server.calls[l.key] = c

	// Others may come to wait for this call, so it goes on if the request that started it hangs up.
	go l.completeShared(context.WithoutCancel(ctx), c)
	return c
}

func (l *lookup) completeShared(ctx context.Context, c *call) {
	defer close(c.done)
	l.complete(ctx, c)

	l.server.mu.Lock()
	defer l.server.mu.Unlock()

	// A newer call may have taken this one's place.
	if l.server.calls[l.key] == c {
		delete(l.server.calls, l.key)
	}
}

// complete makes the call, and brings the cache into line with its outcome.
func (l *lookup) complete(ctx context.Context, c *call) {
	c.err = l.fetchAnswer(ctx, c)

	switch {
	case c.err == nil:
		l.server.answers.Set(l.key.Hash, new(c.answer))
	case errors.Is(c.err, store.ErrNotFound), errors.Is(c.err, lifecycle.ErrLevelTooLow):
		l.server.answers.Invalidate(l.key.Hash)
	}
}

// fetchAnswer asks whoami, and fills in the call's answer and cookies.
func (l *lookup) fetchAnswer(ctx context.Context, c *call) error {
	last, hasLast := l.server.answers.GetIfPresent(l.key.Hash)

	body, cookies, err := l.whoami(ctx)
	if err != nil {
		return err
	}
	c.body = body
	c.cookies = cookies

	if hasLast && bytes.Equal(body, last.body) {
		c.fresh = last.fresh
		c.cached = last.cached
		return nil
	}

	session, err := decodeSession(body)
	if err != nil {
		return err
	}
	c.fresh = &store.Record{Session: session, Token: l.key}
	c.cached = &store.Record{Session: session, Token: l.key, Cached: true}
	return nil
}
