package redisstore_test

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

var (
	must       = testapp.Must
	eventually = testkit.Eventually
	noCache    = redisstore.Options{DisableCache: true}
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// instance starts an application with its own default client.
func instance(t *testing.T, addr string, opts redisstore.Options) *testapp.Instance {
	t.Helper()
	return testapp.OnRedis(t, redistest.Client(t, addr), opts, middleware.Config{})
}

func TestConformance(t *testing.T) {
	t.Parallel()
	run := func(name string, addr func(*testing.T) string, client redis.Options, opts redisstore.Options) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			client.Addr = addr(t)
			c := redis.NewClient(&client)
			defer c.Close()
			storetest.Run(t, func(t *testing.T) store.Store {
				opts.Prefix = "[a]*" + t.Name()
				return testapp.RedisStore(t, c, opts)
			})
		})
	}
	onRedis := func(t *testing.T) string { return redistest.Start(t).Addr }
	run("miniredis", func(t *testing.T) string { return miniredis.RunT(t).Addr() }, redis.Options{}, redisstore.Options{Timeout: 20 * time.Second})
	run("redis", onRedis, redis.Options{}, redisstore.Options{})
	run("redis, RESP2, no cache", onRedis, redis.Options{Protocol: 2}, noCache)
}

func TestNewNamesBadSettings(t *testing.T) {
	client := redistest.Client(t, "127.0.0.1:"+testkit.FreePort(t))
	ring := redis.NewRing(&redis.RingOptions{})
	defer ring.Close()
	for _, c := range []struct {
		want   string
		client redis.UniversalClient
		opts   redisstore.Options
	}{
		{"nil", nil, noCache},
		{"nil", (*redis.Client)(nil), noCache},
		{"Ring", ring, noCache},
		{"Timeout", client, redisstore.Options{Timeout: -1}},
		{"CacheBytes", client, redisstore.Options{CacheBytes: -1}},
		{"WaitReplicas", client, redisstore.Options{WaitReplicas: -1}},
	} {
		if _, err := redisstore.New(c.client, c.opts); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("error %v does not name %s", err, c.want)
		}
	}
}

// Not parallel: it looks at every goroutine in the process.
func TestCloseLeavesNoGoroutine(t *testing.T) {
	client := redistest.Client(t, redistest.Start(t).Addr)
	a := testapp.OnRedis(t, client, redisstore.Options{}, middleware.Config{})
	u := a.TokenUser("alice")
	a.Warm(u)
	changed := a.Store.Watch(t.Context(), store.OwnerOf("alice"), store.TokenKey{})

	must(t, a.Store.Close())
	<-changed
	eventually(t, "the store's goroutines are gone", func() bool {
		stacks := make([]byte, 1<<20)
		text := string(stacks[:runtime.Stack(stacks, true)])
		return !strings.Contains(text, "redisstore.(") && !strings.Contains(text, "redisstore/internal") && !strings.Contains(text, "otter") && !strings.Contains(text, "PubSub")
	})
	must(t, client.Ping(t.Context()).Err())
	a.Do("GET /active", u.Auth).Want(503)
	must(t, a.Store.Close())
}

func TestKeysHaveThePrefixATTLAndNoToken(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := instance(t, server.Addr, redisstore.Options{Prefix: "app:"})
	kratos := testapp.KratosSessions(t).Sessions[0]
	must(t, a.Import(t.Context(), kratos.Token, testapp.ParseSession(t, kratos.Whoami)))
	first := a.TokenUser("alice")
	second := a.Reauth(first, "totp")
	a.Do("POST /logout", second.Auth).Want(200)
	_, err := a.RevokeAll(t.Context(), "nobody")
	must(t, err)

	keys := dump(t, server)
	if len(keys) != 6 {
		t.Errorf("%d keys, want two hashes, three pointers and the note of RevokeAll", len(keys))
	}
	for _, k := range keys {
		if !strings.HasPrefix(k.Name, "app:") || server.Admin.TTL(t.Context(), k.Name).Val() < 23*time.Hour {
			t.Errorf("key %q lacks the prefix or its TTL", k.Name)
		}
		for _, token := range []string{kratos.Token, first.Token, second.Token} {
			if strings.Contains(k.text(), token[len(token)-16:]) {
				t.Errorf("key %q holds a token", k.Name)
			}
		}
	}
}

func TestLoadIsOneRoundTrip(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t).Addr)
	a := instance(t, proxy.Addr, noCache)
	u := a.TokenUser("alice")
	a.Do("GET /active", u.Auth).Want(200) // opens the connection
	before := proxy.Requests()
	a.Do("GET /sudo", u.Auth).Want(200)
	if n := proxy.Requests() - before; n != 1 {
		t.Errorf("%d round trips", n)
	}
}

func TestExpiredSessionsArePruned(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	lasting := instance(t, server.Addr, noCache)
	brief := testapp.New(t, middleware.Config{Store: lasting.Store, Lifespan: time.Second})
	u := lasting.TokenUser("alice")
	for range 100 {
		brief.TokenUser("alice")
	}
	time.Sleep(1100 * time.Millisecond)
	for range 5 {
		lasting.TokenUser("alice")
	}
	lasting.Do("GET /active", u.Auth).Want(200)
	// Pruning samples, so a few may be left for later.
	if n := server.Admin.HLen(t.Context(), hashKey("alice")).Val(); n > 30 {
		t.Errorf("%d fields are left for 6 live sessions", n)
	}
}

func TestParallelLoginsOnTwoInstances(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for _, limit := range []int{0, 1, 5} {
		cfg, id := middleware.Config{MaxSessions: limit}, fmt.Sprint("user-", limit)
		var apps [2]*testapp.Instance
		for i := range apps {
			apps[i] = testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{Timeout: 10 * time.Second}, cfg)
		}
		users := make([]testapp.User, 200)
		testapp.InParallel(len(users), func(i int) { users[i] = apps[i%2].TokenUser(id) })
		live, want := 0, limit
		for i, u := range users {
			if apps[(i+1)%2].Do("GET /active", u.Auth).Status == 200 {
				live++
			}
		}
		if limit == 0 {
			want = len(users)
		}
		if live != want {
			t.Errorf("limit %d: %d sessions are live", limit, live)
		}
	}
}
