package redisstore_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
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
)

// pair is a writer, and a reader that reaches Redis through a proxy.
type pair struct {
	server         *redistest.Server
	proxy          *redistest.Proxy
	writer, reader *testapp.Instance
}

func newPair(t *testing.T, writer redisstore.Options) pair {
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server.Addr)
	return pair{server, proxy, instance(t, server.Addr, writer), instance(t, proxy.Addr, redisstore.Options{})}
}

func TestPromise(t *testing.T) {
	t.Parallel()
	faults := map[string]func(*redistest.Proxy){
		"no fault":               func(*redistest.Proxy) {},
		"replies 30 ms late":     func(p *redistest.Proxy) { p.Delay(30*time.Millisecond, 30*time.Millisecond) },
		"subscriber 300 ms late": func(p *redistest.Proxy) { p.Delay(0, 300*time.Millisecond) },
		"subscriber black-holed": (*redistest.Proxy).MuteSubscribers,
		"subscriber dropped":     (*redistest.Proxy).DropSubscribers,
		"subscriber killed":      (*redistest.Proxy).KillSubscribers,
	}
	for faultName, fault := range faults {
		for writerName, opts := range map[string]redisstore.Options{"cached writer": {}, "uncached writer": noCache} {
			t.Run(faultName+"/"+writerName, func(t *testing.T) {
				t.Parallel()
				p := newPair(t, opts)
				for name, call := range testapp.PromisedCalls {
					u := p.writer.CookieUser(name)
					p.reader.Warm(u)
					fault(p.proxy)
					must(t, call(p.writer.App, u))
					if p.reader.GivesOldAnswer(u) || p.writer.GivesOldAnswer(u) {
						t.Errorf("%s: an old answer", name)
					}
					p.proxy.Delay(0, 0)
					p.proxy.KillSubscribers()
					p.reader.Warm(p.writer.TokenUser("bystander"))
					if p.reader.GivesOldAnswer(u) {
						t.Errorf("%s: an old answer after the subscription came back", name)
					}
				}
			})
		}
	}
}

func TestPromiseWhenAFillRacesTheInvalidation(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server.Addr)
	writer, reader := instance(t, server.Addr, noCache), instance(t, proxy.Addr, redisstore.Options{Timeout: 10 * time.Second})
	proxy.Delay(2*time.Millisecond, 0) // with a quicker Redis, a held read is given up and sent again
	for name, call := range testapp.PromisedCalls {
		reader.Warm(writer.TokenUser("bystander"))
		u := writer.CookieUser(name)
		caught, release := proxy.HoldReply("\r\nhget\r\n")
		slowRead := make(chan bool)
		go func() { slowRead <- reader.GivesOldAnswer(u) }()
		<-caught
		must(t, call(writer.App, u))
		if reader.GivesOldAnswer(u) {
			t.Errorf("%s: a later request shared the earlier read", name)
		}
		release()
		if !<-slowRead {
			t.Errorf("%s: the held read did not race the write", name)
		}
		if reader.GivesOldAnswer(u) {
			t.Errorf("%s: the late fill was cached", name)
		}
	}
}

// afterScript calls a function each time that Redis has run the write script.
type afterScript struct{ fn atomic.Pointer[func()] }

func (*afterScript) DialHook(next redis.DialHook) redis.DialHook { return next }

func (*afterScript) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (h *afterScript) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if err == nil && strings.HasPrefix(cmd.Name(), "eval") && len(cmd.Args()) > 10 {
			if fn := h.fn.Swap(nil); fn != nil {
				(*fn)()
			}
		}
		return err
	}
}

// The checks above can fail: made at the moment when a writer without its wait would
// return, they find the old answer.
func TestWithoutTheWaitThePromiseBreaks(t *testing.T) {
	t.Parallel()
	p, hook := newPair(t, noCache), &afterScript{}
	client := redistest.Client(t, p.server.Addr)
	client.AddHook(hook)
	writer := testapp.OnRedis(t, client, noCache, middleware.Config{})
	for name, call := range testapp.PromisedCalls {
		eventually(t, name+" shows an old answer before the wait", func() bool { // a busy machine may outlast the lease
			u := writer.CookieUser(name)
			p.reader.Warm(u)
			p.proxy.Delay(0, 300*time.Millisecond)
			defer p.proxy.Delay(0, 0)
			var old atomic.Bool
			hook.fn.Store(new(func() { old.Store(p.reader.GivesOldAnswer(u)) }))
			must(t, call(writer.App, u))
			return old.Load()
		})
	}
}

func TestPromiseWhenTheWorkIsAlreadyDone(t *testing.T) {
	t.Parallel()
	p := newPair(t, noCache)
	for _, name := range []string{"Logout", "Revoke", "RevokeAll", "Login"} {
		u := p.writer.CookieUser(name)
		p.reader.Warm(u)
		p.proxy.Delay(0, 300*time.Millisecond)
		first := make(chan error)
		go func() { first <- p.writer.Revoke(t.Context(), u.ID) }()
		eventually(t, "the first revoke is in Redis", func() bool { return !p.writer.GivesOldAnswer(u) })
		must(t, testapp.PromisedCalls[name](p.writer.App, u))
		if p.reader.GivesOldAnswer(u) {
			t.Errorf("%s returned before the first revoke had reached the reader", name)
		}
		must(t, <-first)
		p.proxy.Delay(0, 0)
	}
}

// A write waits if, and only if, it has published.
func TestALoginThatRevokesNothingPublishesNothing(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := testapp.OnRedis(t, redistest.Client(t, server.Addr), noCache, middleware.Config{MaxSessions: 2})
	dead := a.CookieUser("alice")
	must(t, a.Revoke(t.Context(), dead.ID))
	time.Sleep(10 * time.Millisecond)
	before := server.Calls("publish")
	a.TokenUser("alice")
	a.CookieUser("alice", dead.Auth)
	if n := server.Calls("publish") - before; n != 0 {
		t.Errorf("%d messages published", n)
	}
}

func TestWarmRequestsSendRedisNothing(t *testing.T) {
	p := newPair(t, noCache) // not parallel: a starved process loses its lease
	users := []testapp.User{p.writer.TokenUser("alice"), p.writer.CookieUser("bob")}
	eventually(t, "200 requests in a row read nothing", func() bool {
		p.reader.Warm(users[0])
		p.reader.Warm(users[1])
		reads := func() int { return p.server.Calls("hget") + p.server.Calls("get") + p.server.Calls("evalsha") }
		before, stats := reads(), p.reader.Store.Stats()
		for i := range 200 {
			p.reader.Do("GET /sudo", users[i%2].Auth).Want(200)
		}
		after := p.reader.Store.Stats()
		return reads() == before && after.Hits == stats.Hits+200 && after.Misses == stats.Misses && after.Entries == 2
	})
}

func TestAChangeAroundTheLibraryIsNoticed(t *testing.T) {
	t.Parallel()
	removals := map[string]func(*redistest.Server){
		"FLUSHALL": func(s *redistest.Server) { s.Do("flushall") },
		"DEL":      func(s *redistest.Server) { s.Do("del", hashKey("alice")) },
		"eviction": func(s *redistest.Server) {
			s.Do("config", "set", "maxmemory-policy", "allkeys-random", "maxmemory", "1")
		},
	}
	var checks []func()
	for _, remove := range removals {
		for _, rules := range [][]string{{"&*"}, {"&*", "-client"}, {"&sessiongate:*"}} {
			server := redistest.Start(t)
			a := testapp.OnRedis(t, aclClient(t, server, append([]string{"~*", "+@all"}, rules...)...), redisstore.Options{}, middleware.Config{})
			u := a.TokenUser("alice")
			a.Warm(u)
			stream := a.Stream(u)
			remove(server)
			checks = append(checks, func() {
				a.Do("GET /active", u.Auth).Want(401)
				wantEnd(t, stream, store.ErrRevoked)
			})
		}
	}
	time.Sleep(10 * time.Second)
	for _, check := range checks {
		check()
	}
}

func TestAnOperatorEmptiesTheCachesAfterSWAPDB(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := instance(t, server.Addr, redisstore.Options{})
	u := a.TokenUser("alice")
	a.Warm(u)
	server.Do("SWAPDB", "0", "1")
	server.Do(strings.Fields(regexp.MustCompile("`(PUBLISH [^`]+)`").FindStringSubmatch(testkit.ReadFile(t, "docs/redis.md"))[1])...)
	time.Sleep(100 * time.Millisecond) // the lease
	a.Do("GET /active", u.Auth).Want(401)
}

func TestATrackedSessionIsTrustedUntilItChanges(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.AddDocumentedUser()
	a := testapp.OnRedis(t, aclClient(t, server), redisstore.Options{}, middleware.Config{})
	kratos := testapp.KratosSessions(t).Sessions[0]
	must(t, a.Import(t.Context(), kratos.Token, testapp.ParseSession(t, kratos.Whoami)))
	u := testapp.User{Auth: "X-Session-Token: " + kratos.Token}
	// A read that overtakes Redis's report of the import is trusted for only 9 s. A lease from
	// after the import shows that the report has arrived.
	time.Sleep(200 * time.Millisecond)
	eventually(t, "there is a lease", func() bool { return a.Store.Stats().Leased })
	a.Warm(u)
	time.Sleep(10 * time.Second)
	eventually(t, "there is a lease", func() bool { return a.Store.Stats().Leased })
	if before := a.Store.Stats(); a.Do("GET /active", u.Auth).Status != 200 || (a.Store.Stats().Misses != before.Misses && a.Store.Stats().Leased) {
		t.Error("the session was read again")
	}
	server.Do("del", fmt.Sprintf("sessiongate:t:%x", sha256.Sum256([]byte(kratos.Token))))
	eventually(t, "the loss of the token's pointer is noticed", func() bool { return a.Do("GET /active", u.Auth).Status == 401 })
}

func TestACachedSessionThatLooksIdleIsReadAgain(t *testing.T) {
	t.Parallel()
	server, cfg := redistest.Start(t), middleware.Config{IdleTimeout: 2 * time.Second}
	busy := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, cfg)
	quiet := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, cfg)
	u := busy.TokenUser("alice")
	quiet.Warm(u)
	for range 6 {
		time.Sleep(400 * time.Millisecond)
		busy.Do("GET /active", u.Auth).Want(200)
	}
	quiet.Do("GET /active", u.Auth).Want(200)
	time.Sleep(2 * time.Second)
	quiet.Do("GET /active", u.Auth).Want(401)
}

func TestTheCacheIsBoundedAndIgnoresMadeUpTokens(t *testing.T) {
	t.Parallel()
	const limit = 256 << 10
	a := instance(t, redistest.Start(t).Addr, redisstore.Options{CacheBytes: limit})
	a.Warm(a.TokenUser("alice"))
	for i := range 2000 {
		key := store.TokenKey{Owner: store.OwnerOf("alice"), Hash: sha256.Sum256([]byte{byte(i), byte(i >> 8)})}
		if _, err := a.Store.Find(t.Context(), store.Query{Token: key}); err == nil {
			t.Fatal("a made-up token was found")
		}
	}
	if n := a.Store.Stats().Entries; n > 1 {
		t.Errorf("%d entries for one session", n)
	}
	for range 600 {
		a.Do("GET /active", a.TokenUser("alice").Auth).Want(200)
	}
	if stats := a.Store.Stats(); stats.Bytes > limit {
		t.Errorf("%+v is over the limit of %d", stats, limit)
	}
}
