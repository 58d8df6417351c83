package bench

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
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

// BenchmarkIdleCommands counts what an instance sends while it holds the lease, and once it has gone quiet.
func BenchmarkIdleCommands(b *testing.B) {
	server := redistest.Start(b)
	replica := redistest.Start(b, "replicaof 127.0.0.1 "+server.Port)
	testkit.Eventually(b, "the replica is in step", func() bool { return replica.Info("master_link_status") == "up" })

	replicated := func() int {
		n, _ := strconv.Atoi(server.Info("master_repl_offset"))
		return n
	}
	report := func(state string, seconds int) {
		before := replicated()
		commands := commandsDuring(server, func() { time.Sleep(time.Duration(seconds) * time.Second) })

		// The replica sends one acknowledgement a second.
		fmt.Printf("%s: %d commands and %d replicated bytes a second\n",
			state, commands/seconds-1, (replicated()-before)/seconds)
	}

	manager(b, server.Addr, redisstore.Options{})
	report("awake", 4)
	time.Sleep(2 * time.Second)
	report("quiet", 10)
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
