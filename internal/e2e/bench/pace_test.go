package bench

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

var paceFor = flag.Duration("pace-for", time.Minute, "how long BenchmarkPeoplesPace measures")

// BenchmarkPeoplesPace has 600 users each send a request every 5 to 15 s, to any of three
// instances that have all seen them.
func BenchmarkPeoplesPace(b *testing.B) {
	cases := map[string]func(*redistest.Server) time.Duration{
		"no IdleTimeout":  func(*redistest.Server) time.Duration { return 0 },
		"IdleTimeout 30m": func(*redistest.Server) time.Duration { return 30 * time.Minute },
		"tracking refused": func(s *redistest.Server) time.Duration {
			s.Do("acl", "setuser", "default", "-client|tracking")
			return 0
		},
	}
	var running sync.WaitGroup
	for name, prepare := range cases {
		server := redistest.Start(b)
		idle := prepare(server)
		running.Go(func() { fmt.Printf("%s: %.1f%% of requests skip Redis\n", name, 100*hitRate(b, server, idle)) })
	}
	running.Wait()
}

func hitRate(b *testing.B, server *redistest.Server, idleTimeout time.Duration) float64 {
	var stores [3]*redisstore.Store
	var managers [3]*middleware.Manager
	for i := range stores {
		_, stores[i] = manager(b, server.Addr, redisstore.Options{})
		managers[i] = sessiontest.NewManager(b, middleware.Config{Store: stores[i], IdleTimeout: idleTimeout})
	}
	hits := func() uint64 { return stores[0].Stats().Hits + stores[1].Stats().Hits + stores[2].Stats().Hits }
	users := make([]*http.Request, 600)
	for i := range users {
		users[i] = withHeader("X-Session-Token", login(b, managers[0], store.Identity{ID: strconv.Itoa(i)}).Token)
	}
	send := func(m *middleware.Manager, r *http.Request) {
		if err := m.Check(r, middleware.Policy{}); err != nil {
			b.Error(err)
		}
	}
	for _, m := range managers {
		each(len(users), func(i int) { send(m, users[i]) })
	}
	var requests atomic.Int64
	before, end := hits(), time.Now().Add(*paceFor)
	testapp.InParallel(len(users), func(i int) {
		for time.Sleep(rand.N(10 * time.Second)); time.Now().Before(end); time.Sleep(5*time.Second + rand.N(10*time.Second)) {
			send(managers[rand.N(len(managers))], users[i])
			requests.Add(1)
		}
	})
	return float64(hits()-before) / float64(requests.Load())
}

// BenchmarkOverload keeps many connections busy with a handler that burns 0.8 ms.
func BenchmarkOverload(b *testing.B) {
	for _, connections := range []int{50, 500, 3000} {
		m, st := manager(b, redistest.Start(b).Addr, redisstore.Options{Timeout: time.Second})
		requests := signedIn(b, m, true)
		server := httptest.NewServer(m.RequireActive(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			for began := time.Now(); time.Since(began) < 800*time.Microsecond; {
				continue
			}
			succeed(w, r)
		})))
		each(len(requests), func(i int) { must(b, m.Check(requests[i], middleware.Policy{})) })
		client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: connections}}
		var sent, refused atomic.Int64
		before, end := st.Stats().Hits, time.Now().Add(15*time.Second)
		testapp.InParallel(connections, func(int) {
			for time.Now().Before(end) {
				req, _ := http.NewRequest("GET", server.URL, nil)
				req.Header = requests[sent.Add(1)%sessionCount].Header
				if res, err := client.Do(req); err != nil {
					b.Error(err)
					return
				} else if _ = res.Body.Close(); res.StatusCode != http.StatusNoContent {
					refused.Add(1)
				}
			}
		})
		share := func(n int64) float64 { return 100 * float64(n) / float64(sent.Load()) }
		fmt.Printf("%d connections: %.1f%% hit the cache, %.1f%% got 503\n", connections, share(int64(st.Stats().Hits-before)), share(refused.Load()))
		client.CloseIdleConnections()
		server.Close()
	}
}
