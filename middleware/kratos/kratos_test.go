package kratos_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/testkit/kratostest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/kratos"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const (
	token      = "ory_st_ixo8f0lfXZd6tbP2PnX0CXoVQVBYfaxL"
	withToken  = "X-Session-Token: " + token
	withCookie = "Cookie: ory_kratos_session=opaque=="
)

var (
	must  = testapp.Must
	reply = kratostest.Reply
)

func newManager(t *testing.T, opts kratos.Options, cfg middleware.Config) *middleware.Manager {
	t.Helper()
	cfg.Logger = slog.New(slog.DiscardHandler)
	m, err := kratos.New(opts, cfg)
	must(t, err)
	return m
}

// session returns what Kratos issued, as alice's and authenticated just now.
func session(t *testing.T, level store.AAL) string {
	s := testapp.ParseSession(t, testapp.KratosSessions(t).Sessions[level-1].Whoami)
	s.Identity.ID, s.AuthenticatedAt, s.Extra = "alice", time.Now(), `{"sessiongate":"1,1,1,"}` // which must be ignored
	text, err := s.MarshalJSON()
	must(t, err)
	return string(text)
}

func TestGates(t *testing.T) {
	k := kratostest.Start(t)
	jar, _ := cookiejar.New(nil)
	a := testapp.Serve(t, newManager(t, kratos.Options{URL: k.URL, BrowserURL: "https://auth.example/", Client: &http.Client{Jar: jar}}, middleware.Config{}))
	k.Answer(token, reply(200, session(t, store.AAL2)))
	k.Answer("opaque==", reply(200, session(t, store.AAL1), "Set-Cookie", "balancer=1", "Set-Cookie", "ory_kratos_session=new; Path=/"))
	k.Answer("enrolled", reply(403, kratostest.NeedsAAL2))
	wantCalls := func(want int32, request func()) {
		t.Helper()
		k.Calls.Store(0)
		if request(); k.Calls.Load() != want {
			t.Errorf("%d calls, want %d", k.Calls.Load(), want)
		}
	}
	wantCalls(1, func() {
		a.Do("GET /sudo", "Cookie: mine=private; ory_kratos_session=opaque==; ory_kratos_session=second", "Authorization: Bearer "+token, "User-Agent: private").
			Want(200, "alice").WantHeader("Set-Cookie", "ory_kratos_session=new; Path=/").WantHeader("Cache-Control", "no-store")
	})
	if sent := *k.LastHeader.Load(); "Cookie: "+sent.Get("Cookie") != withCookie || strings.Contains(fmt.Sprint(sent), "private") || strings.Contains(fmt.Sprint(sent), token) {
		t.Errorf("Kratos was sent %v", sent)
	}
	for _, auth := range []string{withToken, "Authorization: Bearer " + token} {
		wantCalls(1, func() { a.Do("POST /aal2", auth, testapp.CrossSite).Want(200, "alice") })
	}
	if sent := k.LastHeader.Load().Get("Cookie"); sent != "" {
		t.Errorf("Kratos was sent another user's %s", sent)
	}
	a.Do("GET /active", "Cookie: ory_session_projectslug=opaque==").Want(200)
	wantCalls(0, func() {
		a.Do("GET /active", "Cookie: ory_kratos_continuity=x").Want(401)
		a.Do("GET /active", "Authorization: Bearer a.b.c").Want(401)
		a.Do("POST /active", withCookie, testapp.CrossSite).Want(403, "security_csrf_violation")
	})

	for _, c := range [][3]string{{"/active", "unknown", ""}, {"/aal2", "opaque==", "aal=aal2&"}, {"/active", "enrolled", "aal=aal2&"}, {"/sudo", "enrolled", "aal=aal2&"}} {
		a.Do("GET "+c[0], "Cookie: ory_kratos_session="+c[1], testapp.Navigation).Want(303).
			WantHeader("Location", "https://auth.example/self-service/login/browser?"+c[2]+"return_to="+url.QueryEscape(a.URL+c[0]))
	}
	a.Do("GET /public", "Cookie: ory_kratos_session=enrolled").Want(200, "anonymous")
	a.Do("GET /aal3", withCookie, testapp.Navigation).Want(403).WantHeader("Location", "")
	ctx, err := a.CheckToken(t.Context(), token, middleware.Policy{AAL: store.AAL2})
	if s, ok := middleware.SessionFrom(ctx); err != nil || !ok || s.Extra != "" {
		t.Errorf("CheckToken: %+v, %v", s, err)
	}
}

func TestAnyOtherAnswerIs503(t *testing.T) {
	k, good := kratostest.Start(t), session(t, store.AAL1)
	a := testapp.Serve(t, newManager(t, kratos.Options{URL: k.URL, Timeout: 500 * time.Millisecond}, middleware.Config{}))
	largest := good + strings.Repeat(" ", 1<<20-len(good))
	for name, answer := range map[string]http.HandlerFunc{
		"rate limit": reply(429, ""), "failure": reply(500, good), "another 403": reply(403, `{"error":{"id":"x"}}`),
		"redirect": reply(302, "", "Location", "/elsewhere"), "a page": reply(200, "<html>"), "empty": reply(200, "{}"),
		"no identity": reply(200, strings.Replace(good, `"alice"`, `""`, 1)), "oversized": reply(200, largest+" "),
		"cut off": reply(200, good, "Content-Length", fmt.Sprint(len(good)+1)),
		"slow": func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		},
	} {
		k.Answer(token, answer)
		k.Calls.Store(0)
		if status := a.Do("GET /active", withToken).Status; status != 503 || k.Calls.Load() != 1 {
			t.Errorf("%s: status %d after %d calls", name, status, k.Calls.Load())
		}
	}
	k.Answer(token, reply(200, largest))
	testapp.Serve(t, newManager(t, kratos.Options{URL: k.URL, Timeout: time.Minute}, middleware.Config{})).Do("GET /active", withToken).Want(200)
	k.Answer(token, reply(200, strings.Replace(good, `"active":true`, `"active":false`, 1)))
	a.Do("GET /active", withToken).Want(401)
}

func TestCacheForAndWatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, a := inBubble(t, time.Minute)
		want := func(path string, status int, calls int32) {
			t.Helper()
			k.Calls.Store(0)
			if a.Do("GET "+path, withToken).Want(status); k.Calls.Load() != calls {
				t.Errorf("%s: %d calls, want %d", path, k.Calls.Load(), calls)
			}
		}
		want("/active", 401, 1)
		k.Answer(token, reply(200, session(t, store.AAL1)))
		want("/aal2", 403, 1)
		want("/active", 200, 0)
		want("/aal2", 403, 1)
		k.Answer(token, reply(200, session(t, store.AAL2)))
		want("/aal2", 200, 1)
		k.Answer(token, reply(401, kratostest.Unauthorized))
		time.Sleep(time.Minute - 1)
		want("/aal2", 200, 0)
		time.Sleep(time.Nanosecond)
		want("/aal2", 401, 1)

		k.Answer(token, reply(200, session(t, store.AAL1)))
		stream := a.Stream(testapp.User{Auth: withToken})
		time.Sleep(25 * time.Second)
		k.Answer(token, reply(401, kratostest.Unauthorized))
		revoked := time.Now()
		if cause := <-stream; cause != store.ErrRevoked.Error() || time.Since(revoked) != 5*time.Second {
			t.Errorf("the stream ended with %q after %v", cause, time.Since(revoked))
		}
	})
}

func TestTheDefaultClientKeepsItsConnections(t *testing.T) {
	k, good := kratostest.Start(t), reply(200, session(t, store.AAL1))
	a := testapp.Serve(t, newManager(t, kratos.Options{URL: k.URL, Timeout: time.Minute}, middleware.Config{}))
	for range 3 {
		var arrived sync.WaitGroup
		arrived.Add(64)
		k.Answer(token, func(w http.ResponseWriter, r *http.Request) {
			arrived.Done()
			arrived.Wait()
			good(w, r)
		})
		testapp.InParallel(64, func(int) { a.Do("GET /active", withToken).Want(200) })
	}
	if n := k.Connections.Load(); n > 96 {
		t.Errorf("%d connections for three rounds of 64", n)
	}
}

func TestWhatOnlyKratosCanDo(t *testing.T) {
	m, ctx := newManager(t, kratos.Options{URL: kratostest.Start(t).URL}, middleware.Config{}), t.Context()
	w, r, id, method := httptest.NewRecorder(), httptest.NewRequest("POST", "/", nil), store.Identity{ID: "alice"}, store.Method{Name: "password"}
	for i, err := range []error{
		errorOf(m.Login(w, r, id, method)), errorOf(m.LoginToken(r, id, method)), errorOf(m.Reauthenticate(w, r, id.ID, method)), m.Logout(w, r),
		m.Revoke(ctx, uuid.New()), errorOf(m.RevokeAll(ctx, id.ID)), errorOf(m.Extend(ctx, uuid.New())), errorOf(m.Sessions(ctx, id.ID)),
		m.UpdateIdentity(ctx, id), m.Import(ctx, token, nil),
	} {
		if !errors.Is(err, errors.ErrUnsupported) || errors.Is(err, middleware.ErrStoreUnavailable) {
			t.Errorf("call %d: error %v", i, err)
		}
	}
	m.ExpectReauthentication(w, r)
	if err := m.AddFlash(w, r, middleware.Flash{}); err == nil || m.Flashes(w, r) != nil || len(w.Header()) > 0 {
		t.Errorf("AddFlash: %v; headers %v", err, w.Header())
	}
	must(t, newManager(t, kratos.Options{URL: "http://kratos.test"}, middleware.Config{Secrets: []string{testapp.Secret}}).AddFlash(w, r, middleware.Flash{}))
	for _, start := range []func(){func() { middleware.NewValue[int](m, "n") }, func() { oryapi.Public(m, oryapi.Options{}) }, func() { m.DeviceBinding() }} {
		func() {
			defer func() {
				if _, isText := recover().(string); !isText {
					t.Error("no panic with a message")
				}
			}()
			start()
		}()
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestABadSettingNamesItself(t *testing.T) {
	const at = "http://kratos.test"
	for name, err := range map[string]error{
		"Options.URL":              errorOf(kratos.New(kratos.Options{URL: "kratos:4433"}, middleware.Config{})),
		"Options.BrowserURL":       errorOf(kratos.New(kratos.Options{URL: at, BrowserURL: at + "?a"}, middleware.Config{})),
		"Options.Timeout":          errorOf(kratos.New(kratos.Options{URL: at, Timeout: -1}, middleware.Config{})),
		"Options.CacheFor":         errorOf(kratos.New(kratos.Options{URL: at, CacheFor: -1}, middleware.Config{})),
		"Config.Store":             errorOf(kratos.New(kratos.Options{URL: at}, middleware.Config{Store: memstore.New()})),
		"Config.IdleTimeout":       errorOf(kratos.New(kratos.Options{URL: at}, middleware.Config{IdleTimeout: 1})),
		"Config.MaxSessions":       errorOf(kratos.New(kratos.Options{URL: at}, middleware.Config{MaxSessions: 1})),
		"Config.DeviceBindingPath": errorOf(kratos.New(kratos.Options{URL: at}, middleware.Config{DeviceBindingPath: "/d"})),
		"Config.Secrets[0]":        errorOf(kratos.New(kratos.Options{URL: at}, middleware.Config{Secrets: []string{"short"}})),
	} {
		if err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("error %v should name %s", err, name)
		}
	}
}

func inBubble(t *testing.T, cacheFor time.Duration) (*kratostest.Server, *testapp.App) {
	k := &kratostest.Server{}
	return k, testapp.ServeInBubble(t, newManager(t, kratos.Options{URL: "http://kratos.test", Client: &http.Client{Transport: k}, CacheFor: cacheFor}, middleware.Config{}))
}

func TestEachOfFourCookiesIsTried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, a := inBubble(t, 0)
		k.Answer("live", reply(200, session(t, store.AAL1)))
		k.Answer("down", reply(500, ""))
		const stale = "Cookie: ory_kratos_session=a; ory_session_other=b; ory_kratos_session=c; "
		a.Do("GET /active", stale+"ory_kratos_session=live").Want(200, "alice")
		a.Do("GET /active", stale+"ory_kratos_session=d; ory_kratos_session=live").Want(401)
		if k.Calls.Load() != 8 {
			t.Errorf("%d calls for two requests", k.Calls.Load())
		}
		a.Do("GET /active", stale+"ory_kratos_session=down").Want(503)
	})
}

func TestParallelRequestsShareACallOnlyWithCacheFor(t *testing.T) {
	for cacheFor, want := range map[time.Duration]int32{time.Minute: 1, 0: 51} {
		synctest.Test(t, func(t *testing.T) {
			k, a := inBubble(t, cacheFor)
			good := reply(200, session(t, store.AAL1))
			k.Answer(token, func(w http.ResponseWriter, r *http.Request) {
				select {
				case <-time.After(time.Second):
					good(w, r)
				case <-r.Context().Done():
				}
			})
			first, hangUp := context.WithCancel(t.Context())
			go func() { _, _ = a.CheckToken(first, token, middleware.Policy{}) }()
			synctest.Wait()
			time.AfterFunc(time.Second/2, hangUp)
			testapp.InParallel(50, func(int) { a.Do("GET /active", withToken).Want(200, "alice") })
			if k.Calls.Load() != want {
				t.Errorf("CacheFor %v: %d calls, want %d", cacheFor, k.Calls.Load(), want)
			}
		})
	}
}

func TestAStreamEndsWhenKratosAsksForMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k, a := inBubble(t, time.Minute)
		k.Answer(token, reply(200, session(t, store.AAL1)))
		stream, opened := a.Stream(testapp.User{Auth: withToken}), time.Now()
		synctest.Wait()
		k.Answer(token, reply(403, kratostest.NeedsAAL2))
		if cause := <-stream; cause != middleware.ErrLevelTooLow.Error() || time.Since(opened) != 10*time.Second {
			t.Errorf("the stream ended with %q after %v", cause, time.Since(opened))
		}
	})
}
