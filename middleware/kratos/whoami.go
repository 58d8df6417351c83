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

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

const maxAnswerBytes = 1 << 20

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
func (l *lookup) whoami(ctx context.Context) (body []byte, cookies []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, l.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, l.whoamiURL, nil)
	if err != nil {
		return nil, nil, err
	}
	if req.Header["Accept"] = []string{"application/json"}; l.cookie != "" {
		req.Header["Cookie"] = []string{l.cookie + "=" + l.secret}
	} else {
		req.Header["X-Session-Token"] = []string{l.secret}
	}
	res, err := l.client.Do(req)
	if err != nil {
		return nil, nil, fmt.Errorf("kratos: %w", err)
	}
	defer res.Body.Close()
	read := bytes.NewBuffer(make([]byte, 0, min(max(res.ContentLength, 0), maxAnswerBytes)+bytes.MinRead))
	_, err = read.ReadFrom(io.LimitReader(res.Body, maxAnswerBytes+1))
	body = read.Bytes()
	switch {
	case err != nil:
		return nil, nil, fmt.Errorf("kratos: reading whoami's answer: %w", err)
	case len(body) > maxAnswerBytes:
		return nil, nil, errors.New("kratos: whoami's answer is over the limit of 1 MiB")
	case res.StatusCode == http.StatusOK:
		return body, l.ownCookies(res.Header["Set-Cookie"]), nil
	case res.StatusCode == http.StatusUnauthorized:
		return nil, nil, store.ErrNotFound
	case res.StatusCode == http.StatusForbidden && errorID(body) == "session_aal2_required":
		return nil, nil, lifecycle.ErrLevelTooLow
	}
	return nil, nil, fmt.Errorf("kratos: whoami answered with status %d", res.StatusCode)
}

// ownCookies passes over those of a load balancer in front of Kratos.
func (l *lookup) ownCookies(lines []string) []string {
	return slices.DeleteFunc(lines, func(line string) bool { return l.cookie == "" || !strings.HasPrefix(line, l.cookie+"=") })
}

func errorID(body []byte) string {
	var answer struct{ Error struct{ ID string } }
	_ = json.Unmarshal(body, &answer) // anything else has no id
	return answer.Error.ID
}
