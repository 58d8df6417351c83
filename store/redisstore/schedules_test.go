package redisstore_test

import (
	"bytes"
	"errors"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func setRole(t *testing.T, a *testapp.Instance, role string) error {
	return a.UpdateIdentity(t.Context(), store.Identity{ID: "alice", Traits: []byte(`"` + role + `"`)})
}

func TestAWriteThatFailedDoesNotLandLater(t *testing.T) {
	t.Parallel()
	for name, whileHeld := range map[string]func(*redistest.Proxy){
		"it times out":          func(*redistest.Proxy) {},
		"its connection is cut": (*redistest.Proxy).HangUp,
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t)
			other := instance(t, server.Addr, redisstore.Options{DisableCache: true, Timeout: time.Minute})
			u := other.TokenUser("alice")

			// On a busy machine, a write may time out before it has sent its script. That leaves nothing
			// that could land later, so try again with more time.
			var release func()
			for timeout := time.Second; release == nil; timeout *= 2 {
				if timeout > 2*time.Minute {
					t.Fatal("no write got as far as sending its script")
				}
				release = failHeldWrite(t, server, timeout, whileHeld)
			}

			must(t, setRole(t, other, "none"))
			releaseAndAwait(t, server, release)
			other.Do("GET /traits", u.Auth).Want(200, "none")
		})
	}
}

// failHeldWrite tries to give alice the role "admin" through a proxy that keeps the script back, and
// waits for that write to fail. It returns a function that lets the script go on to Redis, or nil if
// the write failed before its script had reached the proxy.
func failHeldWrite(
	t *testing.T, server *redistest.Server, timeout time.Duration, whileHeld func(*redistest.Proxy),
) (release func()) {
	t.Helper()

	// Each write has a proxy of its own, which also keeps back a script that arrives too late.
	proxy := redistest.NewProxy(t, server.Addr)
	caught, release := proxy.HoldRequest("admin")
	t.Cleanup(release)

	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, MaxRetries: -1})
	t.Cleanup(func() { _ = client.Close() })
	opts := redisstore.Options{DisableCache: true, Timeout: timeout}
	slow := testapp.OnRedis(t, client, opts, middleware.Config{})

	result := make(chan error, 1)
	go func() { result <- setRole(t, slow, "admin") }()

	select {
	case <-caught:
		whileHeld(proxy)
	case err := <-result:
		if err == nil {
			t.Fatal("the write succeeded without being held")
		}
		t.Logf("with a timeout of %v, the write failed before it was held: %v", timeout, err)
		return nil
	}

	if err := <-result; err == nil {
		t.Fatal("the held write succeeded")
	}
	return release
}

func releaseAndAwait(t *testing.T, server *redistest.Server, release func()) {
	t.Helper()
	before := server.Calls("evalsha")
	release()
	eventually(t, "Redis has run the held script", func() bool { return server.Calls("evalsha") > before })
}

func TestTheFirstCopyOfARetriedWriteDoesNotLandLater(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server.Addr)
	a := instance(t, proxy.Addr, noCache)
	a.TokenUser("bob") // loads the script
	caught, release := proxy.HoldRequest(aChange)
	go func() {
		<-caught
		proxy.HangUp()
	}()
	_, err := a.RevokeAll(t.Context(), "alice") // who has no session yet
	must(t, err)
	u := a.TokenUser("alice")
	releaseAndAwait(t, server, release)
	a.Do("GET /active", u.Auth).Want(200)
}

func TestEvictingASessionThatLooksIdleIsAnnounced(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	before := testapp.OnRedis(t, redistest.Client(t, server.Addr), noCache, middleware.Config{IdleTimeout: time.Millisecond})
	after := testapp.OnRedis(t, aclClient(t, server, "~*", "&*", "+@all", "-client"), redisstore.Options{}, middleware.Config{MaxSessions: 1})
	u := before.TokenUser("alice")
	time.Sleep(5 * time.Millisecond)
	after.Warm(u)
	after.TokenUser("alice")
	after.Do("GET /active", u.Auth).Want(401)
}

func TestAFastClockEndsNobodyElsesSession(t *testing.T) {
	t.Parallel()
	server, cfg := redistest.Start(t), middleware.Config{Lifespan: time.Hour, MaxSessions: 4}
	a := testapp.OnRedis(t, redistest.Client(t, server.Addr), noCache, cfg)
	users := []testapp.User{a.TokenUser("alice"), a.TokenUser("alice"), a.TokenUser("alice"), a.TokenUser("alice")}
	twoHoursOn := time.Now().Add(2 * time.Hour)
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(twoHoursOn))
		cfg.Store = testapp.RedisStore(t, redistest.Client(t, server.Addr), noCache)
		fast := testapp.NewInBubble(t, cfg)
		fast.Do("POST /logout", users[0].Auth).Want(200)
		must(t, fast.Revoke(t.Context(), users[1].ID))
		fast.TokenUser("alice")
	})
	for i, status := range []int{401, 401, 200, 200} {
		a.Do("GET /active", users[i].Auth).Want(status)
	}
}

func TestAProxyThatAnswersPingsProvesNothing(t *testing.T) {
	t.Parallel()
	p := newPair(t, noCache)
	u := p.writer.TokenUser("alice")
	p.reader.Warm(u)
	p.proxy.Intercept(func(request []byte) string {
		if bytes.Contains(request, []byte("\r\nping\r\n")) {
			return "*2\r\n$4\r\npong\r\n$0\r\n\r\n"
		}
		return ""
	})
	time.Sleep(100 * time.Millisecond)
	p.proxy.Delay(0, 500*time.Millisecond)
	must(t, p.writer.Revoke(t.Context(), u.ID))
	p.reader.Do("GET /active", u.Auth).Want(401)
}

// Not parallel: only a quick Redis is read without a worker.
func TestAMaintenanceNotificationDoesNotOverruleTimeout(t *testing.T) {
	proxy := redistest.NewProxy(t, redistest.Start(t).Addr)
	var notifying, stalling atomic.Bool
	proxy.Intercept(func(request []byte) string {
		switch {
		case bytes.Contains(request, []byte("maint_notifications")):
			return "+OK\r\n"
		case notifying.Load() && bytes.Contains(request, []byte("hget")):
			const failingOver = ">4\r\n$12\r\nFAILING_OVER\r\n:1\r\n:30\r\n$3\r\n[1]\r\n"
			if stalling.Load() {
				return failingOver
			}
			return failingOver + ":0\r\n_\r\n" // and the read's answer: not found
		}
		return ""
	})
	a := instance(t, proxy.Addr, redisstore.Options{DisableCache: true, Timeout: 500 * time.Millisecond})
	u := a.TokenUser("alice")
	for range 50 {
		a.Do("GET /active", u.Auth).Want(200)
	}
	notifying.Store(true)
	for range 50 {
		a.Do("GET /active", u.Auth).Want(401)
	}
	stalling.Store(true)
	began := time.Now()
	a.Do("GET /active", u.Auth).Want(503)
	if took := time.Since(began); took > 3*time.Second { // go-redis would wait for 10 s
		t.Errorf("the refusal took %v", took)
	}
}

func TestBlockedCallsLeaveTheApplicationConnections(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, PoolSize: 8, PipelinePoolSize: -1, PoolTimeout: 200 * time.Millisecond})
	defer client.Close()
	a := testapp.OnRedis(t, client, redisstore.Options{Timeout: 500 * time.Millisecond}, middleware.Config{})
	u := instance(t, server.Addr, noCache).TokenUser("alice")
	a.Warm(u)
	server.Do("client", "pause", "20000", "write")
	defer server.Do("client", "unpause")
	eventually(t, "the lease has lapsed", func() bool { return !a.Store.Stats().Leased })
	testapp.InParallel(75, func(i int) {
		time.Sleep(time.Duration(i) * 20 * time.Millisecond)
		switch i % 3 {
		case 0:
			a.Do("GET /active", u.Auth).Want(503)
		case 1:
			a.Do("POST /token?id=bob").Want(503)
		default:
			if err := client.Get(t.Context(), "the application's").Err(); !errors.Is(err, redis.Nil) {
				t.Error(err)
			}
		}
	})
}

func TestAServerThatLacksACommandIsNamedAndLeftUntouched(t *testing.T) {
	t.Parallel()
	renamed, restricted := redistest.Start(t, `rename-command HRANDFIELD ""`), redistest.Start(t)
	for server, client := range map[*redistest.Server]*redis.Client{
		renamed: redistest.Client(t, renamed.Addr), restricted: aclClient(t, restricted, "~*", "&*", "+@all", "-pexpire"),
	} {
		a := testapp.OnRedis(t, client, noCache, middleware.Config{})
		_, err := a.LoginToken(httptest.NewRequest("POST", "/", nil), store.Identity{ID: "alice"}, store.Method{Name: "password"})
		if !errors.Is(err, middleware.ErrStoreUnavailable) || !strings.Contains(err.Error(), "Redis 7.0") || len(dump(t, server)) > 0 {
			t.Errorf("error %v, %d keys", err, len(dump(t, server)))
		}
	}
}
