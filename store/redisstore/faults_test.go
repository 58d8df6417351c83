package redisstore_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

type lineCounter struct{ atomic.Int32 }

func (c *lineCounter) Write(p []byte) (int, error) {
	c.Add(1)
	return len(p), nil
}

// Not parallel: it counts goroutines.
func TestOutage(t *testing.T) {
	const timeout = 200 * time.Millisecond
	for name, fail := range map[string]func(*redistest.Server) (mend func()){
		"killed": func(s *redistest.Server) func() {
			s.Kill()
			return s.Restart
		},
		"frozen": (*redistest.Server).Freeze,
		"loading": func(s *redistest.Server) func() {
			for i := range 400 {
				s.Do("set", fmt.Sprint("ballast", i), fmt.Sprintf("%01200d", i))
			}
			s.Do("config", "set", "key-load-delay", "10000", "loading-process-events-interval-bytes", "1024")
			s.Do("config", "rewrite")
			s.Do("save")
			s.Restart()
			return func() {}
		},
	} {
		t.Run(name, func(t *testing.T) {
			server, logged := redistest.Start(t, "rdbcompression no"), &lineCounter{}
			cfg := middleware.Config{Logger: slog.New(slog.NewTextHandler(logged, nil))}
			a := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{Timeout: timeout}, cfg)
			patient := instance(t, server.Addr, noCache)
			u, leaving := patient.CookieUser("alice"), patient.CookieUser("bob")
			a.Warm(u)
			server.Do("save")
			goroutines := runtime.NumGoroutine()

			mend := fail(server)
			eventually(t, "the lease has lapsed", func() bool { return !a.Store.Stats().Leased })
			began := time.Now()
			a.Do("GET /active", u.Auth, testapp.Navigation).Want(503).WantHeader("Set-Cookie", "").WantHeader("Retry-After", "1")
			if took := time.Since(began); took > 5*timeout { // the client alone would take 5 s or more
				t.Errorf("the refusal took %v", took)
			}
			a.Do("GET /public", u.Auth).Want(200, "anonymous")
			a.Do("POST /logout", leaving.Auth).Want(503).WantHeader("Set-Cookie", "")

			r := httptest.NewRequest("GET", "/", nil)
			r.Header.Set("Cookie", strings.TrimPrefix(u.Auth, "Cookie: "))
			for range 3 {
				testapp.InParallel(1000, func(i int) {
					err := a.Check(r, middleware.Policy{})
					if i%2 == 0 {
						_, err = a.RevokeAll(t.Context(), "nobody")
					}
					if !errors.Is(err, middleware.ErrStoreUnavailable) && name != "loading" { // which ends by itself
						t.Errorf("error %v", err)
					}
				})
			}
			time.Sleep(2 * timeout)
			if extra := runtime.NumGoroutine() - goroutines; extra > 50+20*runtime.GOMAXPROCS(0) {
				t.Errorf("%d goroutines are left of 3,000 calls", extra)
			}
			if n := logged.Load(); n < 1 || n > 2 {
				t.Errorf("%d lines logged", n)
			}
			mend()
			a.Warm(u)
		})
	}
}

func TestReadsGetPastDeadConnections(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t).Addr)
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, ReadTimeout: -1})
	defer client.Close()
	a := testapp.OnRedis(t, client, redisstore.Options{DisableCache: true, Timeout: 200 * time.Millisecond}, middleware.Config{})
	u := instance(t, proxy.Addr, noCache).TokenUser("alice")
	testapp.InParallel(20, func(int) { a.Do("GET /active", u.Auth) })
	proxy.MuteAll()
	eventually(t, "a read succeeds", func() bool { return a.Do("GET /active", u.Auth).Status == 200 })
}

func TestNewWorksWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Kill()
	a := instance(t, server.Addr, redisstore.Options{})
	a.Do("POST /token?id=alice").Want(503)
	server.Restart()
	eventually(t, "a login succeeds", func() bool { return a.Do("POST /token?id=alice").Status == 200 })
	a.Warm(a.TokenUser("alice"))
}

func TestRestartWithAOFAndScriptFlush(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "appendonly yes", "appendfsync always")
	a := instance(t, server.Addr, redisstore.Options{})
	for _, fault := range []func(){server.Restart, func() { server.Do("script", "flush") }} {
		replaced, revoked := a.TokenUser("alice"), a.TokenUser("alice")
		live := a.Reauth(replaced, "totp")
		must(t, a.Revoke(t.Context(), revoked.ID))
		fault()
		a.Warm(live)
		a.Do("GET /strict", live.Auth).Want(200)
		a.Do("GET /active", replaced.Auth).Want(401)
		a.Do("GET /active", revoked.Auth).Want(401)
		must(t, a.Revoke(t.Context(), live.ID))
	}
}

func TestNoSessionSurvivesARevokeWhateverKeyIsEvicted(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	writer, reader := instance(t, server.Addr, noCache), instance(t, server.Addr, redisstore.Options{})
	kratos := testapp.KratosSessions(t).Sessions[0]
	session := testapp.ParseSession(t, kratos.Whoami)
	importUser := func() testapp.User {
		must(t, writer.Import(t.Context(), kratos.Token, session))
		return testapp.User{Grant: middleware.Grant{Session: session}, ID: session.ID, Auth: "X-Session-Token: " + kratos.Token}
	}
	for keys, signIn := range map[int]func() testapp.User{2: func() testapp.User { return writer.TokenUser("alice") }, 3: importUser} {
		for _, name := range []string{"Logout", "Revoke", "RevokeAll"} {
			for evicted := range keys {
				server.Do("flushall")
				server.Do("publish", "sessiongate:changes", "all")
				u := signIn()
				reader.Warm(u)
				lost := dump(t, server)[evicted].Name
				server.Do("del", lost)
				if err := testapp.PromisedCalls[name](writer.App, u); name == "Revoke" && errors.Is(err, store.ErrNotFound) {
					continue
				} else if err != nil {
					t.Fatalf("%s without %s: %v", name, lost, err)
				}
				importUser() // repeating an import must not undo the revoke
				if status := reader.Do("GET /active", u.Auth).Status; status != 401 {
					t.Errorf("%s without %s: then status %d", name, lost, status)
				}
			}
		}
	}
}

func TestAFullServerStillRevokes(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := instance(t, server.Addr, redisstore.Options{})
	users := map[string]testapp.User{}
	for _, name := range []string{"Logout", "Revoke", "RevokeAll", "UpdateIdentity"} {
		users[name] = a.CookieUser(name)
	}
	server.Do("config", "set", "maxmemory", "1")
	a.Do("POST /token?id=alice").Want(503)
	for name, u := range users {
		a.Warm(u)
		must(t, testapp.PromisedCalls[name](a.App, u))
		if a.GivesOldAnswer(u) {
			t.Errorf("%s: an old answer", name)
		}
	}
}

func TestADemotedPrimaryIsNotTrusted(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := instance(t, server.Addr, redisstore.Options{Timeout: time.Second})
	u := a.CookieUser("alice")
	a.Warm(u)
	server.Do("replicaof", "127.0.0.1", testkit.FreePort(t))
	time.Sleep(102 * time.Millisecond) // what a writer on the new primary waits
	a.Do("GET /active", u.Auth).Want(503)
	for name, call := range testapp.PromisedCalls {
		if call(a.App, u) == nil {
			t.Errorf("%s succeeded on a replica", name)
		}
	}
	server.Do("replicaof", "no", "one")
	a.Warm(u)
}

// aChange occurs only in the script call that changes sessions. The channel's name would not do, because
// a heartbeat may carry that too.
const aChange = "\r\nchannel\r\n"

func TestAWriteSentTwiceCountsOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server.Addr)
	other := instance(t, server.Addr, noCache)
	var events atomic.Int32
	cfg := middleware.Config{MaxSessions: 2, OnEvent: func(context.Context, middleware.Event) { events.Add(1) }}
	a := testapp.OnRedis(t, redistest.Client(t, proxy.Addr), redisstore.Options{Timeout: 10 * time.Second}, cfg)
	first := a.TokenUser("alice") // loads the script
	twice := func(wantEvents int32, call, meanwhile func()) {
		t.Helper()
		events.Store(0)
		caught, release := proxy.LoseReply(aChange)
		testapp.InParallel(2, func(i int) {
			if i == 0 {
				call()
				return
			}
			<-caught
			meanwhile()
			release()
		})
		if n := events.Load(); n != wantEvents {
			t.Errorf("%d events, want %d", n, wantEvents)
		}
	}
	var second, third, late testapp.User
	twice(1, func() { second = a.TokenUser("alice") }, func() {})
	twice(2, func() { third = a.TokenUser("alice") }, func() {})
	other.Do("GET /active", first.Auth).Want(401)
	twice(1, func() { second = a.Reauth(second, "totp") }, func() {
		_, err := other.Extend(t.Context(), second.ID)
		must(t, err)
	})
	if n := len(second.Session.Methods); n != 2 {
		t.Errorf("%d methods", n)
	}
	update := func(app *testapp.Instance, traits string) func() {
		return func() { must(t, app.UpdateIdentity(t.Context(), store.Identity{ID: "alice", Traits: []byte(traits)})) }
	}
	twice(0, update(a, "1"), update(other, "2"))
	other.Do("GET /traits", third.Auth).Want(200, "2")
	twice(2, func() {
		if n, err := a.RevokeAll(t.Context(), "alice"); n != 2 || err != nil {
			t.Errorf("RevokeAll: %d, %v", n, err)
		}
	}, func() { late = other.TokenUser("alice") })
	other.Do("GET /active", late.Auth).Want(200)
	twice(1, func() { a.Do("POST /logout", late.Auth).Want(200) }, func() {})
}

func TestDamagedRecords(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := instance(t, server.Addr, noCache)
	bystander := a.TokenUser("bystander")
	everyValue := func(damage func(string) string) func(string) {
		return func(key string) {
			for field, value := range server.Admin.HGetAll(t.Context(), key).Val() {
				server.Do("hset", key, field, damage(value))
			}
		}
	}
	for name, damage := range map[string]func(key string){
		"empty":     everyValue(func(string) string { return "" }),
		"garbage":   everyValue(func(string) string { return strings.Repeat("\xff", 200) }),
		"version":   everyValue(func(v string) string { return "\x02" + v[1:] }),
		"truncated": everyValue(func(v string) string { return v[:len(v)-5] }),
		"flipped":   everyValue(func(v string) string { return v[:len(v)-1] + string([]byte{^v[len(v)-1]}) }),
		"type":      func(key string) { server.Do("set", key, "text") },
	} {
		for _, remedy := range []string{"RevokeAll", "Logout", "Login"} {
			id := name + remedy
			u := a.CookieUser(id)
			damage(hashKey(id))
			a.Do("GET /active", u.Auth).Want(503).WantHeader("Set-Cookie", "")
			a.Do("GET /active", bystander.Auth).Want(200)
			if sessions, err := a.Sessions(t.Context(), id); len(sessions) != 0 || err != nil {
				t.Errorf("%s: Sessions: %d, %v", id, len(sessions), err)
			}
			_, _, err := a.Store.List(t.Context(), store.ListQuery{Limit: 1000})
			must(t, err)

			must(t, testapp.PromisedCalls[remedy](a.App, u))
			a.Do("GET /active", u.Auth).Want(401)
			a.Do("GET /active", a.TokenUser(id).Auth).Want(200)
			_, err = a.Sessions(t.Context(), id)
			must(t, err)
		}
	}
}

func TestLogoutCompletesWhenTheClientHangsUp(t *testing.T) {
	t.Parallel()
	server, logged := redistest.Start(t), &lineCounter{}
	proxy := redistest.NewProxy(t, server.Addr)
	var refusals atomic.Int32
	a := testapp.OnRedis(t, redistest.Client(t, proxy.Addr), noCache, middleware.Config{
		Logger: slog.New(slog.NewTextHandler(logged, nil)),
		OnEvent: func(_ context.Context, e middleware.Event) {
			if e.Kind == middleware.EventRefusal {
				refusals.Add(1)
			}
		},
	})
	u := a.TokenUser("alice")
	for _, path := range []string{"/active", "/logout"} {
		caught, release := proxy.HoldReply("\r\nhget\r\n")
		ctx, hangUp := context.WithCancel(t.Context())
		go func() {
			<-caught
			hangUp()
		}()
		req, _ := http.NewRequestWithContext(ctx, "POST", a.URL+path, nil)
		req.Header.Set("X-Session-Token", u.Token)
		if res, err := http.DefaultClient.Do(req); err == nil {
			t.Errorf("%s answered %d", path, res.StatusCode)
			_ = res.Body.Close()
		}
		time.Sleep(100 * time.Millisecond)
		release()
	}
	eventually(t, "the session is revoked", func() bool { return !a.GivesOldAnswer(u) })
	if logged.Load() != 0 || refusals.Load() != 0 {
		t.Errorf("%d lines logged and %d refusals reported", logged.Load(), refusals.Load())
	}
}

func aclClient(t *testing.T, server *redistest.Server, rules ...string) *redis.Client {
	t.Helper()
	server.Do(append([]string{"acl", "setuser", "app"}, append(rules, "on", ">password")...)...)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "app", Password: "password"})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func TestTheDocumentedACLSuffices(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.AddDocumentedUser()
	client := aclClient(t, server)
	storetest.Run(t, func(t *testing.T) store.Store {
		return testapp.RedisStore(t, client, redisstore.Options{Prefix: "sessiongate:" + t.Name()})
	})
	storetest.RunValues(t, func(t *testing.T) store.ValueStore {
		return testapp.RedisStore(t, client, redisstore.Options{Prefix: "sessiongate:" + t.Name()})
	})
	a := testapp.OnRedis(t, client, redisstore.Options{}, middleware.Config{})
	a.Warm(a.TokenUser("alice"))
	for _, denial := range server.Admin.ACLLog(t.Context(), 100).Val() {
		if !strings.HasPrefix(denial.Object, "client") { // go-redis's greeting, which may fail
			t.Errorf("Redis denied %s", denial.Object)
		}
	}
}

func TestWhereSubscribeIsRefusedEveryReadGoesToRedis(t *testing.T) {
	t.Parallel()
	client := aclClient(t, redistest.Start(t), "~*", "&*", "+@all", "-subscribe")
	a := testapp.OnRedis(t, client, redisstore.Options{}, middleware.Config{})
	u := a.TokenUser("alice")
	eventually(t, "the refusal shows", func() bool { return a.Store.Stats().LeaseError != nil })
	stream := a.Stream(u)
	for range 10 {
		a.Do("GET /active", u.Auth).Want(200)
	}
	must(t, a.Revoke(t.Context(), u.ID))
	wantEnd(t, stream, store.ErrRevoked)
	if stats := a.Store.Stats(); stats.Hits != 0 || stats.Leased {
		t.Errorf("%+v", stats)
	}
}

func TestWherePublishIsRefusedNothingChanges(t *testing.T) {
	t.Parallel()
	client := aclClient(t, redistest.Start(t), "~*", "&*", "+@all", "-publish")
	a := testapp.OnRedis(t, client, noCache, middleware.Config{})
	for name, call := range testapp.PromisedCalls {
		u := a.CookieUser(name)
		if err := call(a.App, u); err == nil || !a.GivesOldAnswer(u) {
			t.Errorf("%s: error %v, or the session changed", name, err)
		}
	}
}

func TestWaitReplicas(t *testing.T) {
	t.Parallel()
	primary := redistest.Start(t)
	replica := redistest.Start(t, "replicaof 127.0.0.1 "+primary.Port)
	eventually(t, "the replica is in step", func() bool {
		primary.Do("set", "x", "1")
		return primary.Admin.Wait(t.Context(), 1, time.Second).Val() == 1
	})
	a := instance(t, primary.Addr, redisstore.Options{WaitReplicas: 1, Timeout: 3 * time.Second})
	confirmed, unconfirmed := a.TokenUser("alice"), a.TokenUser("alice")
	if n, err := a.RevokeAll(t.Context(), "alice", unconfirmed.ID); n != 1 || err != nil {
		t.Fatalf("RevokeAll: %d, %v", n, err)
	}
	thaw := replica.Freeze()
	a.TokenUser("bob")
	for range 2 { // the second finds the work done, and must not take it for confirmed
		if err := a.Revoke(t.Context(), unconfirmed.ID); err == nil || !strings.Contains(err.Error(), "WaitReplicas") {
			t.Errorf("error %v", err)
		}
	}
	primary.Kill()
	thaw()
	replica.Do("replicaof", "no", "one")
	instance(t, replica.Addr, noCache).Do("GET /active", confirmed.Auth).Want(401)
}
