package bench

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	scsredis "github.com/alexedwards/scs/redisstore"
	"github.com/alexedwards/scs/v2"
	redigo "github.com/gomodule/redigo/redis"
	"github.com/gorilla/sessions"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

const sessionCount = 1000

var must = testapp.Must

// inGoroutines shares n steps out among some goroutines.
func inGoroutines(goroutines, n int, newStep func() func(int)) {
	var next atomic.Int64
	testapp.InParallel(goroutines, func(int) {
		step := newStep()
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			step(i)
		}
	})
}

// sink is a ResponseWriter that costs next to nothing.
type sink struct {
	header http.Header
	status int
}

func (s *sink) Header() http.Header         { return s.header }
func (s *sink) Write(p []byte) (int, error) { return len(p), nil }
func (s *sink) WriteHeader(status int)      { s.status = status }

var succeed = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })

// headersAlone sends the response of a gated handler, without any middleware.
var headersAlone = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	w.Header()["Cache-Control"] = []string{"no-store"}
	w.Header()["Vary"] = []string{"Cookie"}
	succeed(w, r)
})

// serving sends the requests in turn, and checks every answer.
func serving(b *testing.B, h http.Handler, requests []*http.Request, want int) func() func(int) {
	return func() func(int) {
		w := &sink{header: http.Header{}}
		return func(i int) {
			clear(w.header)
			w.status = 0
			if h.ServeHTTP(w, requests[i%len(requests)]); w.status != want {
				b.Errorf("status %d, want %d", w.status, want)
			}
		}
	}
}

func newRequest() *http.Request { return httptest.NewRequest("GET", "/billing", nil) }

func requestsOf(each func(i int) *http.Request) []*http.Request {
	requests := make([]*http.Request, sessionCount)
	for i := range requests {
		requests[i] = each(i)
	}
	return requests
}

// cookieFrom returns a request with the cookie that h sets.
func cookieFrom(h http.Handler) *http.Request {
	w, r := httptest.NewRecorder(), newRequest()
	h.ServeHTTP(w, newRequest())
	pair, _, _ := strings.Cut(w.Header().Get("Set-Cookie"), ";")
	r.Header.Set("Cookie", pair)
	return r
}

// sample is a session that Kratos issued: 1.4 KB of JSON.
func sample(b *testing.B) (*store.Session, []byte) {
	s := testapp.ParseSession(b, testapp.KratosSessions(b).Sessions[1].Whoami)
	text, err := s.MarshalJSON()
	must(b, err)
	return s, text
}

func manager(b *testing.B, addr string, opts redisstore.Options) (*middleware.Manager, *redisstore.Store) {
	st := testapp.RedisStore(b, redistest.Client(b, addr), opts)
	if !opts.DisableCache {
		testkit.Eventually(b, "there is a lease", func() bool { return st.Stats().Leased })
	}
	return sessiontest.NewManager(b, middleware.Config{Store: st, Secrets: []string{testapp.Secret}, IdleTimeout: 10 * time.Hour, DeviceBindingPath: testapp.DevicePath}), st
}

func gated(m *middleware.Manager, h http.Handler) http.Handler {
	return m.Load(m.RequireAAL(store.AAL2)(m.RequirePrivileged(time.Hour)(h)))
}

func signedIn(b *testing.B, m *middleware.Manager, header bool) []*http.Request {
	s, _ := sample(b)
	return requestsOf(func(i int) *http.Request {
		s.Identity.ID = fmt.Sprintf("%036d", i)
		return sessiontest.SignIn(b, m, newRequest(), sessiontest.Options{Identity: s.Identity, AAL: store.AAL2, Header: header})
	})
}

// bound is signedIn for browsers that have registered a key, and refreshed their proof eight times.
// A proof lasts ten minutes, and so must the benchmark at most.
func bound(b *testing.B, m *middleware.Manager) []*http.Request {
	s, _ := sample(b)
	a, logins := testapp.Serve(b, m).WithDevices(), make([]*http.Response, sessionCount)
	inGoroutines(64, sessionCount, func() func(int) { // each registration waits out a lease
		return func(i int) {
			id, device, login := s.Identity, testapp.NewDevice(b), httptest.NewRecorder()
			id.ID = fmt.Sprintf("bound-%030d", i)
			_, err := m.Login(login, newRequest(), id, store.Method{Name: "passkey", AAL: store.AAL2})
			must(b, err)
			device.Identifier = testapp.Decode[testapp.Instructions](a.Register(device.Accept(login.Header())).Want(200)).Identifier
			for range 8 {
				a.Refresh(device).Want(200)
			}
			logins[i] = login.Result()
		}
	})
	return requestsOf(func(i int) *http.Request { // in order, so that they lie in memory as the others do
		r := newRequest()
		for _, c := range logins[i].Cookies() {
			r.AddCookie(c)
		}
		return r
	})
}

// The peers keep the session as one value, and check the same two facts beside it.
func peerAllows(w http.ResponseWriter, level int, authenticatedAt int64) {
	if level >= 2 && time.Since(time.Unix(authenticatedAt, 0)) < time.Hour {
		succeed(w, nil)
	}
}

func newSCS(b *testing.B, addr string) *scs.SessionManager {
	pool := &redigo.Pool{MaxIdle: 64, Dial: func() (redigo.Conn, error) { return redigo.Dial("tcp", addr) }}
	b.Cleanup(func() { _ = pool.Close() })
	m := scs.New()
	m.Store = scsredis.New(pool)
	return m
}

func gatedBySCS(m *scs.SessionManager, text []byte) (http.Handler, []*http.Request) {
	login := m.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		m.Put(r.Context(), "session", text)
		m.Put(r.Context(), "aal", 2)
		m.Put(r.Context(), "at", time.Now().Unix())
	}))
	return m.LoadAndSave(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		peerAllows(w, m.GetInt(r.Context(), "aal"), m.GetInt64(r.Context(), "at"))
	})), requestsOf(func(int) *http.Request { return cookieFrom(login) })
}

func withGorilla(b *testing.B, text []byte) (http.Handler, []*http.Request) {
	st := sessions.NewCookieStore([]byte(testapp.Secret), []byte(testapp.Secret[:32]))
	login := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, _ := st.New(r, "s")
		s.Values["session"], s.Values["aal"], s.Values["at"] = text, 2, time.Now().Unix()
		must(b, s.Save(r, w))
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s, err := st.New(r, "s"); err == nil { // Get would remember the session in the reused request
			peerAllows(w, s.Values["aal"].(int), s.Values["at"].(int64))
		}
	}), requestsOf(func(int) *http.Request { return cookieFrom(login) })
}

type floorKey struct{}

// floor is the least that any such middleware does: a hash, a look-up and a context.
func floor(requests []*http.Request) http.Handler {
	known := map[[32]byte]*store.Session{}
	for _, r := range requests {
		known[sha256.Sum256([]byte(r.Header.Get("X-Session-Token")))] = &store.Session{}
	}
	next := opaque(succeed)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s := known[sha256.Sum256([]byte(r.Header.Get("X-Session-Token")))]; s != nil {
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), floorKey{}, s)))
		}
	})
}

// opaque keeps the compiler from seeing that the handler ignores its request.
//
//go:noinline
func opaque(h http.Handler) http.Handler { return h }

func overHTTP(b *testing.B, h http.Handler, requests []*http.Request) func() func(int) {
	server := httptest.NewServer(h)
	b.Cleanup(server.Close)
	return func() func(int) {
		return func(i int) {
			req, _ := http.NewRequest("GET", server.URL, nil)
			req.Header = requests[i%len(requests)].Header
			res, err := server.Client().Do(req)
			must(b, err)
			_, _ = io.Copy(io.Discard, res.Body)
			if _ = res.Body.Close(); res.StatusCode != http.StatusNoContent {
				b.Errorf("status %d", res.StatusCode)
			}
		}
	}
}

func BenchmarkRequest(b *testing.B) {
	server := redistest.Start(b)
	_, text := sample(b)
	cached, _ := manager(b, server.Addr, redisstore.Options{})
	uncached, _ := manager(b, server.Addr, redisstore.Options{DisableCache: true})
	warm, cold := gated(cached, succeed), gated(uncached, succeed)
	reading := gated(cached, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, ok := middleware.SessionFrom(r.Context()); ok {
			succeed(w, r)
		}
	}))
	naming := gated(cached, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, ok := middleware.IdentityID(r.Context()); ok {
			succeed(w, r)
		}
	}))
	tokens, cookies, nobody := signedIn(b, cached, true), signedIn(b, cached, false), []*http.Request{newRequest()}
	forged := newRequest()
	forged.Header.Set("Cookie", cookies[0].Header.Get("Cookie")[:100]+strings.Repeat("A", 123))
	scsHandler, scsCookies := gatedBySCS(newSCS(b, server.Addr), text)
	gorillaHandler, gorillaCookies := withGorilla(b, text)

	keys := make([]string, sessionCount)
	for i := range keys {
		keys[i] = fmt.Sprint("bare:", i)
		must(b, server.Admin.Set(b.Context(), keys[i], text, 0).Err())
	}
	bareGet := func() func(int) {
		return func(i int) {
			if err := server.Admin.Get(context.Background(), keys[i%len(keys)]).Err(); err != nil {
				b.Error(err)
			}
		}
	}
	const ok = http.StatusNoContent
	compare(b,
		&contender{name: "scs", newStep: serving(b, scsHandler, scsCookies, ok)},
		&contender{name: "gorilla", newStep: serving(b, gorillaHandler, gorillaCookies, ok), against: "scs"},
		&contender{name: "the floor", newStep: serving(b, floor(tokens), tokens, ok), against: "scs"},
		&contender{name: "warm token", warm: true, newStep: serving(b, warm, tokens, ok), against: "scs"},
		&contender{name: "warm cookie", warm: true, newStep: serving(b, warm, cookies, ok), against: "scs"},
		&contender{name: "warm bound cookie", warm: true, newStep: serving(b, warm, bound(b, cached), ok), against: "warm cookie"},
		&contender{name: "warm token and IdentityID", warm: true, newStep: serving(b, naming, tokens, ok), against: "scs"},
		&contender{name: "warm cookie and IdentityID", warm: true, newStep: serving(b, naming, cookies, ok), against: "scs"},
		&contender{name: "warm token and SessionFrom", warm: true, newStep: serving(b, reading, tokens, ok), against: "scs"},
		&contender{name: "no credential, public page", newStep: serving(b, cached.Load(succeed), nobody, ok), against: "warm token"},
		&contender{name: "no credential, refused", newStep: serving(b, warm, nobody, 401), against: "warm token"},
		&contender{name: "forged cookie, refused", newStep: serving(b, warm, []*http.Request{forged}, 401)},
		&contender{name: "bare GET", newStep: bareGet},
		&contender{name: "cache off", newStep: serving(b, cold, tokens, ok), against: "bare GET"},
		&contender{name: "scs ×64", parallel: true, newStep: serving(b, scsHandler, scsCookies, ok)},
		&contender{name: "cache off ×64", parallel: true, newStep: serving(b, cold, tokens, ok), against: "scs ×64"},
		&contender{name: "warm token ×64", warm: true, parallel: true, newStep: serving(b, warm, tokens, ok), against: "scs ×64"},
		&contender{name: "HTTP unwrapped", newStep: overHTTP(b, succeed, cookies)},
		&contender{name: "HTTP with the two headers alone", newStep: overHTTP(b, headersAlone, cookies), against: "HTTP unwrapped"},
		&contender{name: "HTTP warm cookie", warm: true, newStep: overHTTP(b, warm, cookies), against: "HTTP unwrapped"},
		&contender{name: "HTTP scs", newStep: overHTTP(b, scsHandler, scsCookies), against: "HTTP unwrapped"},
	)
}
