package kratos

import (
	"cmp"
	"context"
	"crypto/sha256"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	maxCookieBytes = 4096
	cacheBytes     = 32 << 20
)

// server implements [backend.Remote].
type server struct {
	unsupported
	whoamiURL         string
	client            http.Client
	timeout, cacheFor time.Duration
	cookieName        string // empty for the usual ones
	// answers are kept even without CacheFor, to spare decoding the same one again.
	answers *otter.Cache[[32]byte, *answer]

	mu    sync.Mutex
	calls map[store.TokenKey]*call // the latest for each credential, while it is under way
}

func newServer(opts Options, cookieName string) *server {
	s := &server{
		whoamiURL: strings.TrimRight(opts.URL, "/") + "/sessions/whoami", cookieName: cookieName,
		timeout: cmp.Or(opts.Timeout, 2*time.Second), cacheFor: opts.CacheFor, calls: map[store.TokenKey]*call{},
		answers: otter.Must(&otter.Options[[32]byte, *answer]{
			MaximumWeight: cacheBytes,
			Weigher:       func(_ [32]byte, a *answer) uint32 { return uint32(1024 + 2*len(a.body)) },
			Executor:      func(fn func()) { fn() }, // no goroutines
		}),
	}
	if opts.Client != nil {
		s.client = *opts.Client
	} else {
		s.client.Transport = &http.Transport{
			Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: 128, IdleConnTimeout: 90 * time.Second,
			DialContext: (&net.Dialer{Timeout: s.timeout}).DialContext, TLSHandshakeTimeout: s.timeout,
		}
	}
	s.client.Jar = nil // which would send one user's cookie with another's request
	s.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return s
}

func (s *server) Backend(sessions *lifecycle.Sessions) backend.Backend {
	return backend.Backend{
		Reader: reader{s, sessions}, CookiePrefix: s.cookiePrefix(), MaxCookies: 4,
		MaxLevel: store.AAL2, ReadOnly: lifecycle.ErrRemote,
	}
}

// reader implements [backend.Reader]. Only Kratos can tell a good credential, so each is
// looked up as it was presented.
type reader struct {
	*server
	sessions *lifecycle.Sessions
}

func (s *server) cookiePrefix() string { return cmp.Or(s.cookieName, "ory_") }

// IsSessionCookie knows Kratos's default name and Ory Network's, unless one is set.
func (r reader) IsSessionCookie(suffix string) bool {
	if r.cookieName != "" {
		return suffix == ""
	}
	return suffix == "kratos_session" || strings.HasPrefix(suffix, "session_")
}

func (r reader) Cookie(suffix, value string) (backend.Credential, bool) {
	name := r.cookiePrefix() + suffix
	if len(value) > maxCookieBytes || !isPrintable(name) || !isPrintable(value) {
		return backend.Credential{}, false
	}
	return r.credential(name, value), true
}

func (r reader) Token(token string, _ store.TokenKey) backend.Credential {
	return r.credential("", token)
}

func (r reader) credential(cookieName, secret string) backend.Credential {
	var onStack [512]byte
	text := append(append(append(onStack[:0], cookieName...), '='), secret...)
	l := &lookup{server: r.server, cookie: cookieName, secret: secret, key: store.TokenKey{Hash: sha256.Sum256(text)}}
	return backend.Credential{Verified: cookie.Verified{Key: l.key}, Sessions: r.sessions.In(l), Reissued: l.reissuedCookies}
}

func isPrintable(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}

// unsupported is a [store.Store] that can neither find nor change anything.
type unsupported struct{}

func (unsupported) Find(context.Context, store.Query) (*store.Record, error) {
	return nil, lifecycle.ErrRemote
}

func (unsupported) List(context.Context, store.ListQuery) ([]*store.Record, string, error) {
	return nil, "", lifecycle.ErrRemote
}

func (unsupported) Apply(context.Context, store.Change) (store.Result, error) {
	return store.Result{}, lifecycle.ErrRemote
}

const watchEvery = 10 * time.Second

// Watch polls, because Kratos announces nothing.
func (unsupported) Watch(ctx context.Context, _ store.Owner, _ store.TokenKey) <-chan struct{} {
	due := make(chan struct{})
	timer := time.AfterFunc(watchEvery, func() { close(due) })
	context.AfterFunc(ctx, func() { timer.Stop() })
	return due
}
