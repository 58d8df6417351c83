package kratos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	defaultTimeout = 2 * time.Second
	cacheBytes     = 32 << 20
)

// errReadOnly is the Manager's answer to a call that only Kratos itself can serve.
var errReadOnly = fmt.Errorf("sessiongate: Kratos starts, changes and lists this Manager's sessions: %w",
	errors.ErrUnsupported)

// server is a running Kratos. It implements [backend.Remote].
type server struct {
	whoamiURL  string
	readyURL   string
	client     http.Client
	timeout    time.Duration
	cacheFor   time.Duration
	cookieName string // empty if the usual names are to be found

	// answers holds the last answer for each credential, by the credential's hash. It is filled
	// even without CacheFor, so that an answer which has not changed need not be decoded again.
	answers *otter.Cache[[32]byte, *answer]

	mu    sync.Mutex
	calls map[store.TokenKey]*call // the latest shared call that is under way for each credential
}

func newServer(opts Options, cookieName string) *server {
	timeout := cmp.Or(opts.Timeout, defaultTimeout)
	baseURL := strings.TrimRight(opts.URL, "/")

	return &server{
		whoamiURL:  baseURL + "/sessions/whoami",
		readyURL:   baseURL + "/health/ready",
		client:     newClient(opts.Client, timeout),
		timeout:    timeout,
		cacheFor:   opts.CacheFor,
		cookieName: cookieName,
		answers:    newAnswerCache(),
		calls:      map[store.TokenKey]*call{},
	}
}

// newClient returns a copy of the application's client, or a default one, that is safe to share
// between users.
func newClient(given *http.Client, timeout time.Duration) http.Client {
	var client http.Client
	if given != nil {
		client = *given
	} else {
		client.Transport = &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: timeout}).DialContext,
			TLSHandshakeTimeout: timeout,
			ForceAttemptHTTP2:   true,
			MaxIdleConnsPerHost: 128,
			IdleConnTimeout:     90 * time.Second,
		}
	}

	// A jar would send one user's cookie with another user's request.
	client.Jar = nil

	// A redirect could take the user's credential to another server.
	client.CheckRedirect = func(*http.Request, []*http.Request) error {
		return http.ErrUseLastResponse
	}
	return client
}

func newAnswerCache() *otter.Cache[[32]byte, *answer] {
	return otter.Must(&otter.Options[[32]byte, *answer]{
		MaximumWeight: cacheBytes,

		// An answer is held twice: as it arrived, and decoded.
		Weigher: func(_ [32]byte, a *answer) uint32 {
			return uint32(1024 + 2*len(a.body))
		},

		// The cache does its upkeep in the caller's goroutine, because a Manager keeps none.
		Executor: func(fn func()) { fn() },
	})
}

// Backend implements [backend.Remote].
func (s *server) Backend(sessions *lifecycle.Sessions) backend.Backend {
	return backend.Backend{
		Reader:       reader{server: s, sessions: sessions},
		CookiePrefix: s.cookiePrefix(),
		MaxCookies:   4,
		MaxLevel:     store.AAL2,
		ReadOnly:     errReadOnly,
		CheckReady: func(ctx context.Context) error {
			if err := s.checkReady(ctx); err != nil {
				return sessions.Unavailable(ctx, notReady, err)
			}
			return nil
		},
	}
}

func (s *server) cookiePrefix() string {
	return cmp.Or(s.cookieName, "ory_")
}
