package kratos

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

const maxAnswerBytes = 1 << 20

// whoami asks Kratos for the credential's session. It returns the session's JSON, and any
// Set-Cookie lines that renew the credential.
func (l *lookup) whoami(ctx context.Context) (body []byte, cookies []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, l.server.timeout)
	defer cancel()

	req, err := l.newRequest(ctx)
	if err != nil {
		return nil, nil, err
	}

	res, err := l.server.client.Do(req)
	if err != nil {
		return nil, nil, fmt.Errorf("kratos: %w", err)
	}
	defer res.Body.Close()

	body, err = readBody(res)
	if err != nil {
		return nil, nil, err
	}

	switch {
	case res.StatusCode == http.StatusOK:
		return body, l.ownCookies(res.Header["Set-Cookie"]), nil
	case res.StatusCode == http.StatusUnauthorized:
		return nil, nil, store.ErrNotFound
	case res.StatusCode == http.StatusForbidden && errorID(body) == "session_aal2_required":
		return nil, nil, lifecycle.ErrLevelTooLow
	}
	return nil, nil, fmt.Errorf("kratos: whoami answered with status %d", res.StatusCode)
}

// newRequest returns a request that carries the one credential, and nothing else that the user sent.
func (l *lookup) newRequest(ctx context.Context) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, l.server.whoamiURL, nil)
	if err != nil {
		return nil, err
	}

	req.Header.Set("Accept", "application/json")
	if l.cookieName != "" {
		req.Header.Set("Cookie", l.cookieName+"="+l.secret)
	} else {
		req.Header.Set("X-Session-Token", l.secret)
	}
	return req, nil
}

func readBody(res *http.Response) ([]byte, error) {
	// With room for the announced length and for one more read, the buffer never has to grow.
	announced := min(max(res.ContentLength, 0), maxAnswerBytes)
	body := bytes.NewBuffer(make([]byte, 0, announced+bytes.MinRead))

	if _, err := body.ReadFrom(io.LimitReader(res.Body, maxAnswerBytes+1)); err != nil {
		return nil, fmt.Errorf("kratos: reading an answer: %w", err)
	}
	if body.Len() > maxAnswerBytes {
		return nil, errors.New("kratos: an answer is over the limit of 1 MiB")
	}
	return body.Bytes(), nil
}

// ownCookies returns the Set-Cookie lines that are for the credential's own cookie. Any others,
// such as those of a load balancer in front of Kratos, are not meant for the user's browser.
func (l *lookup) ownCookies(lines []string) []string {
	if l.cookieName == "" {
		return nil
	}

	var own []string
	for _, line := range lines {
		if strings.HasPrefix(line, l.cookieName+"=") {
			own = append(own, line)
		}
	}
	return own
}

// errorID returns the id in one of Ory's error answers, or "" for any other body.
func errorID(body []byte) string {
	var answer struct {
		Error struct{ ID string }
	}
	_ = json.Unmarshal(body, &answer)
	return answer.Error.ID
}

// decodeSession reads whoami's answer, and refuses one that is not a usable session.
func decodeSession(body []byte) (store.Session, error) {
	var session store.Session
	err := json.Unmarshal(body, &session)
	if err != nil || session.ID == uuid.Nil || session.ExpiresAt.IsZero() {
		return store.Session{}, errors.New("kratos: whoami's answer is not a session")
	}

	// Only the id is checked, because the limits on traits are for sessions in our own stores.
	identity := store.Identity{ID: session.Identity.ID}
	if _, err := identity.Checked(); err != nil {
		return store.Session{}, fmt.Errorf("kratos: in whoami's answer, the %w", err)
	}

	session.Extra = store.Extra(reserved.Strip(string(session.Extra)))
	return session, nil
}
