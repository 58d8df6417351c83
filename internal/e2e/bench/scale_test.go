package bench

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func login(b *testing.B, m *middleware.Manager, id store.Identity) middleware.Grant {
	grant, err := m.LoginToken(newRequest(), id, store.Method{Name: "password"})
	if err != nil {
		b.Error(err)
	}
	return grant
}

func withHeader(name, value string) *http.Request {
	return &http.Request{Method: "GET", RequestURI: "/", Header: http.Header{name: {value}}}
}

// each runs fn(0) to fn(n-1) on a few goroutines.
func each(n int, fn func(int)) { inGoroutines(16, n, func() func(int) { return fn }) }

// BenchmarkCrowdedIdentity compares one identity that has 10,000 sessions with others that have one.
func BenchmarkCrowdedIdentity(b *testing.B) {
	m, st := manager(b, redistest.Start(b).Addr, redisstore.Options{DisableCache: true, Timeout: 10 * time.Second})
	limited := sessiontest.NewManager(b, middleware.Config{Store: st, MaxSessions: 1_000_000})
	s, _ := sample(b)
	named := func(id string) store.Identity {
		identity := s.Identity
		identity.ID = id
		return identity
	}
	fill := func(id string, n int) (last string) {
		each(n-1, func(int) { login(b, m, named(id)) })
		return login(b, m, named(id)).Token
	}
	loading := func(token string) func() func(int) {
		return serving(b, m.RequireActive(succeed), []*http.Request{withHeader("X-Session-Token", token)}, http.StatusNoContent)
	}
	loggingIn := func(m *middleware.Manager, id func() string) func() func(int) {
		return func() func(int) { return func(int) { login(b, m, named(id())) } }
	}
	crowded := func() string { return "crowded" }
	compare(b,
		&contender{name: "load of 1", newStep: loading(fill("lone", 1))},
		&contender{name: "load of 10,000", newStep: loading(fill("crowded", 10_000)), against: "load of 1"},
		&contender{name: "first login", newStep: loggingIn(m, rand.Text)},
		&contender{name: "login past 10,000", newStep: loggingIn(m, crowded), against: "first login"},
		&contender{name: "the same under MaxSessions", newStep: loggingIn(limited, crowded), against: "first login"},
	)

	fmt.Println("| Sessions | Sessions(), each | RevokeAll less its wait, each |\n|---|---|---|")
	wait := timed(func() { _, _ = m.RevokeAll(b.Context(), "nobody") })
	for _, n := range []int{1000, 10_000} {
		var lists, revokes []time.Duration
		for range 5 {
			id := rand.Text()
			fill(id, n)
			lists = append(lists, timed(func() {
				if sessions, err := m.Sessions(b.Context(), id); len(sessions) != n {
					b.Error(len(sessions), err)
				}
			}))
			revokes = append(revokes, timed(func() {
				if count, err := m.RevokeAll(b.Context(), id); count != n {
					b.Error(count, err)
				}
			})-wait)
		}
		fmt.Printf("| %d | %v | %v |\n", n, percentile(lists, 50)/time.Duration(n), percentile(revokes, 50)/time.Duration(n))
	}
}

func timed(fn func()) time.Duration {
	began := time.Now()
	fn()
	return time.Since(began)
}

func percentile(times []time.Duration, p int) time.Duration {
	slices.Sort(times)
	return times[len(times)*p/100]
}

func BenchmarkRedisMemory(b *testing.B) {
	const n = 20_000
	s, _ := sample(b)
	for name, identity := range map[string]store.Identity{"Kratos's identity": s.Identity, "an id alone": {}} {
		server := redistest.Start(b)
		m, _ := manager(b, server.Addr, redisstore.Options{DisableCache: true})
		used := func() int {
			bytes, _ := strconv.Atoi(server.Info("used_memory"))
			return bytes
		}
		identity.ID = s.Identity.ID
		text, err := login(b, m, identity).Session.MarshalJSON()
		must(b, err)
		before := used()
		for i := range n {
			identity.ID = fmt.Sprintf("%036d", i)
			login(b, m, identity)
		}
		cost := (used() - before) / n
		fmt.Printf("%s: %d bytes in Redis for %d of JSON, %.2f×\n", name, cost, len(text), float64(cost)/float64(len(text)))
	}
}

func heapMiB() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}

// BenchmarkMillion needs 2 GB for Redis, and a few minutes.
func BenchmarkMillion(b *testing.B) {
	const n = 1_000_000
	server := redistest.Start(b)
	writer, _ := manager(b, server.Addr, redisstore.Options{DisableCache: true, Timeout: 10 * time.Second})
	s, _ := sample(b)
	cookies := make([]string, n)
	each(n, func(i int) {
		identity, w := s.Identity, &sink{header: http.Header{}}
		identity.ID = fmt.Sprintf("%036d", i)
		if _, err := writer.Login(w, withHeader("User-Agent", "bench"), identity, store.Method{Name: "password"}); err != nil {
			b.Error(err)
		}
		pair, _, _ := strings.Cut(w.header.Get("Set-Cookie"), ";")
		cookies[i] = strings.Clone(pair)
	})

	before := heapMiB()
	m, st := manager(b, server.Addr, redisstore.Options{Timeout: 10 * time.Second})
	send := func(what string, count, want int, request func(i int) *http.Request) {
		each(count, func(i int) { serving(b, m.RequireActive(succeed), []*http.Request{request(i)}, want)()(0) })
		fmt.Printf("after %d %s: %.1f MiB, %d sessions cached\n", count, what, heapMiB()-before, st.Stats().Entries)
	}
	live := func(i int) *http.Request { return withHeader("Cookie", cookies[i]) }
	send("live cookies", sessionCount, http.StatusNoContent, live)
	send("made-up tokens", n, 401, func(int) *http.Request {
		return withHeader("X-Session-Token", "ory_st_sg1"+(rand.Text() + rand.Text())[:44])
	})
	send("made-up cookies", n, 401, func(i int) *http.Request { return withHeader("Cookie", cookies[i][:100]+rand.Text()+cookies[i][126:]) })
	send("live cookies", n, http.StatusNoContent, live)
	runtime.KeepAlive(cookies)
	runtime.KeepAlive(m)
}

// BenchmarkLargeSessions counts the sessions with 14 KB of traits that the default cache holds.
func BenchmarkLargeSessions(b *testing.B) {
	const n = 6000
	server := redistest.Start(b)
	writer, _ := manager(b, server.Addr, redisstore.Options{DisableCache: true})
	traits := fmt.Appendf(nil, `{"text":%q}`, strings.Repeat("x", 14_000))

	tokens := make([]string, n)
	each(n, func(i int) { tokens[i] = login(b, writer, store.Identity{ID: strconv.Itoa(i), Traits: traits}).Token })

	before := heapMiB()
	m, st := manager(b, server.Addr, redisstore.Options{})
	for _, token := range tokens {
		serving(b, m.RequireActive(succeed), []*http.Request{withHeader("X-Session-Token", token)}, http.StatusNoContent)()(0)
	}

	fmt.Printf("%.1f MiB, %d sessions cached\n", heapMiB()-before, st.Stats().Entries)
	runtime.KeepAlive(m)
}

func BenchmarkWatchers(b *testing.B) {
	server := redistest.Start(b)
	m, _ := manager(b, server.Addr, redisstore.Options{})
	watchMany(b, m, m, func() int { return server.Calls("hget") })
}

// watchMany opens streams on m, and counts the store's reads while they are idle.
func watchMany(b *testing.B, m, writer *middleware.Manager, countReads func() int) {
	const n, period = 10_000, 30
	open, ended := make(chan struct{}, n), make(chan struct{}, n)
	stream := m.Watch(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		open <- struct{}{}
		<-r.Context().Done()
		ended <- struct{}{}
	}))
	var last middleware.Grant
	for i := range n {
		last = login(b, writer, store.Identity{ID: strconv.Itoa(i)})
		go stream.ServeHTTP(&sink{header: http.Header{}}, withHeader("X-Session-Token", last.Token).WithContext(b.Context()))
		<-open
	}
	time.Sleep(10 * time.Second) // for the reads that follow from opening them
	before := countReads()
	time.Sleep(period * time.Second)
	reads, early := (countReads()-before)/period, len(ended)
	delay := timed(func() {
		must(b, writer.Revoke(b.Context(), last.Session.ID))
		<-ended
	})
	fmt.Printf("%d streams: %d reads a second, %d ended early; a revoke and its stream's end took %v\n", n, reads, early, delay)
}
