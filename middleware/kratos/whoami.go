package kratos

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

const maxAnswerBytes = 1 << 20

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
	last, known := l.answers.GetIfPresent(l.key.Hash)
	// By both clocks, since the monotonic one stands still while the machine is suspended.
	if now := q.Began; known && !q.Fresh && l.cacheFor > 0 && max(now.Sub(last.asked), now.Round(0).Sub(last.asked)) < l.cacheFor {
		return last.cached, nil
	}
	latest := &answer{asked: time.Now()}
	var err error
	if latest.body, err = l.whoami(ctx); err == nil && known && bytes.Equal(latest.body, last.body) {
		latest.fresh, latest.cached = last.fresh, last.cached
	} else if err == nil {
		err = latest.decode(l.key)
	}
	if err != nil {
		if errors.Is(err, store.ErrNotFound) || errors.Is(err, lifecycle.ErrLevelTooLow) {
			l.answers.Invalidate(l.key.Hash)
		}
		return nil, err
	}
	l.answers.Set(l.key.Hash, latest)
	return latest.fresh, nil
}

func (a *answer) decode(key store.TokenKey) error {
	a.fresh = &store.Record{Token: key}
	s := &a.fresh.Session
	if json.Unmarshal(a.body, s) != nil || s.ID == uuid.Nil || s.ExpiresAt.IsZero() {
		return errors.New("kratos: whoami's answer is not a session")
	}
	if _, err := (&store.Identity{ID: s.Identity.ID}).Checked(); err != nil {
		return fmt.Errorf("kratos: in whoami's answer, the %w", err)
	}
	s.Extra = store.Extra(reserved.Strip(string(s.Extra)))
	a.cached = new(*a.fresh)
	a.cached.Cached = true
	return nil
}

// whoami sends the one credential, and nothing else of the user's.
func (l *lookup) whoami(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, l.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, l.whoamiURL, nil)
	if err != nil {
		return nil, err
	}
	if req.Header["Accept"] = []string{"application/json"}; l.cookie != "" {
		req.Header["Cookie"] = []string{l.cookie + "=" + l.secret}
	} else {
		req.Header["X-Session-Token"] = []string{l.secret}
	}
	res, err := l.client.Do(req)
	if err != nil {
		return nil, fmt.Errorf("kratos: %w", err)
	}
	defer res.Body.Close()
	read := bytes.NewBuffer(make([]byte, 0, min(max(res.ContentLength, 0), maxAnswerBytes)+bytes.MinRead))
	_, err = read.ReadFrom(io.LimitReader(res.Body, maxAnswerBytes+1))
	body := read.Bytes()
	switch {
	case err != nil:
		return nil, fmt.Errorf("kratos: reading whoami's answer: %w", err)
	case len(body) > maxAnswerBytes:
		return nil, errors.New("kratos: whoami's answer is over the limit of 1 MiB")
	case res.StatusCode == http.StatusOK:
		l.keepCookies(res.Header["Set-Cookie"])
		return body, nil
	case res.StatusCode == http.StatusUnauthorized:
		return nil, store.ErrNotFound
	case res.StatusCode == http.StatusForbidden && errorID(body) == "session_aal2_required":
		return nil, lifecycle.ErrLevelTooLow
	}
	return nil, fmt.Errorf("kratos: whoami answered with status %d", res.StatusCode)
}

// keepCookies passes over those of a load balancer in front of Kratos.
func (l *lookup) keepCookies(lines []string) {
	lines = slices.DeleteFunc(lines, func(line string) bool { return l.cookie == "" || !strings.HasPrefix(line, l.cookie+"=") })
	if len(lines) > 0 {
		l.reissued.Store(&lines)
	}
}

func errorID(body []byte) string {
	var answer struct{ Error struct{ ID string } }
	_ = json.Unmarshal(body, &answer) // anything else has no id
	return answer.Error.ID
}
