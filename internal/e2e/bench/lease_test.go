package bench

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// BenchmarkRevokeLatency takes one revoke at a time. A writer whose cache is off always waits out the lease.
func BenchmarkRevokeLatency(b *testing.B) {
	for _, instances := range []int{3, 30} {
		b.Run(strconv.Itoa(instances), func(b *testing.B) {
			server := redistest.Start(b)
			for range instances - 1 {
				manager(b, server.Addr, redisstore.Options{})
			}
			for n, opts := range map[int]redisstore.Options{1000: {}, 50: {DisableCache: true}} {
				m, st := manager(b, server.Addr, opts)
				time.Sleep(3 * time.Second)
				times := make([]time.Duration, n)
				for i := range times {
					grant := login(b, m, store.Identity{ID: strconv.Itoa(i)})
					times[i] = timed(func() { must(b, m.Revoke(b.Context(), grant.Session.ID)) })
				}
				fmt.Printf("%d instances, cache off %v: p50 %v, p99 %v; %d of %d early\n",
					instances, opts.DisableCache, percentile(times, 50), percentile(times, 99), st.Stats().EarlyWrites, n)
			}
		})
	}
}

func commandsDuring(server *redistest.Server, fn func()) int {
	count := func() int {
		n, _ := strconv.Atoi(server.Info("total_commands_processed"))
		return n
	}
	before := count()
	fn()
	return count() - before - 1
}

func BenchmarkIdleCommands(b *testing.B) {
	server := redistest.Start(b)
	manager(b, server.Addr, redisstore.Options{})
	fmt.Println("commands a second:", commandsDuring(server, func() { time.Sleep(10 * time.Second) })/10)
}

// BenchmarkFarFromRedis sends 1,000 requests at once for sessions that have been read before.
func BenchmarkFarFromRedis(b *testing.B) {
	for _, opts := range []redisstore.Options{{}, {DisableCache: true}} {
		server := redistest.Start(b)
		proxy := redistest.NewProxy(b, server.Addr)
		m, st := manager(b, proxy.Addr, opts)
		requests := signedIn(b, m, true)
		newStep := serving(b, m.RequireActive(succeed), requests, http.StatusNoContent)
		send := func() { testapp.InParallel(len(requests), func(i int) { newStep()(i) }) }
		send()
		proxy.Delay(150*time.Millisecond, 150*time.Millisecond)
		time.Sleep(time.Second)
		var most int
		var times []time.Duration
		for range 15 {
			time.Sleep(rand.N(200 * time.Millisecond))
			most = max(most, commandsDuring(server, func() { times = append(times, timed(send)) }))
		}
		fmt.Printf("cache off %v: at most %d commands, in a median of %v\n", opts.DisableCache, most, percentile(times, 50))
		must(b, st.Close())
	}
}
