package simulation

import (
	"crypto/sha256"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// world is a primary, its replica, and the instances that use them.
type world struct {
	t       *testing.T
	episode string
	hosts   []*host

	mu      sync.Mutex
	servers [2]*server
	primary *server
	records map[string]string // by token hash

	randomMu sync.Mutex
	random   *rand.Rand
}

// host is one instance.
type host struct {
	*redisstore.Store
	client *redis.Client
	isOld  bool

	commands    int // how many it has sent
	logged      strings.Builder
	links       []*link
	listensLate time.Duration
	pausedUntil time.Time
}

// A logWriter keeps the log of a host.
type logWriter struct {
	*world
	host *host
}

func (l logWriter) Write(line []byte) (n int, err error) {
	l.locked(func() { n, err = l.host.logged.Write(line) })
	return n, err
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, servers: [2]*server{newServer(), newServer()}, records: map[string]string{}, random: rand.New(rand.NewPCG(seed, 0))}
	w.primary = w.servers[0]
	return w
}

func (w *world) locked(fn func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fn()
}

func (w *world) between(least, most time.Duration) time.Duration {
	w.randomMu.Lock()
	defer w.randomMu.Unlock()
	return least + time.Duration(w.random.Int64N(int64(most-least)))
}

func (w *world) sleep(least, most time.Duration) { time.Sleep(w.between(least, most)) }

// start returns as soon as the instance has a lease.
func (w *world) start(isOld bool) *host {
	h := &host{isOld: isOld}
	h.client = redis.NewClient(&redis.Options{
		Dialer: w.dial(h), Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	var err error
	h.Store, err = redisstore.New(h.client, redisstore.Options{Logger: slog.New(slog.NewTextHandler(logWriter{w, h}, nil))})
	testapp.Must(w.t, err)
	for !h.Stats().Leased {
		time.Sleep(time.Millisecond)
	}
	w.hosts = append(w.hosts, h)
	return h
}

func (w *world) stop(h *host) {
	w.hosts = slices.DeleteFunc(w.hosts, func(other *host) bool { return other == h })
	_ = h.Close()
	_ = h.client.Close()
}

// end stops every instance, and waits for what is still on its way.
func (w *world) end() {
	for len(w.hosts) > 0 {
		w.stop(w.hosts[0])
	}
	time.Sleep(5 * time.Second)
}

func (w *world) delay(h *host, by time.Duration) { w.locked(func() { h.listensLate = by }) }

func (w *world) pause(h *host, length time.Duration) {
	w.locked(func() { h.pausedUntil = time.Now().Add(length) })
}

// cut loses all that h's subscription carries from now on. If Redis drops it, h is not told.
func (w *world) cut(h *host, redisDropsIt bool) {
	w.locked(func() {
		for _, l := range h.links {
			if l.mute = l.mute || l.subscribed; l.mute && redisDropsIt {
				l.server.drop(l)
			}
		}
	})
}

func (w *world) signIn(h *host) store.TokenKey {
	id := uuid.New()
	token := store.TokenKey{Owner: store.OwnerOf(id.String()), Hash: sha256.Sum256(id[:])}
	_, err := h.Apply(w.t.Context(), store.Change{Owner: token.Owner, Add: &store.Record{
		Token: token, KeepUntil: time.Now().Add(time.Hour), Session: store.Session{ID: id, Active: true, Identity: store.Identity{ID: id.String()}},
	}})
	testapp.Must(w.t, err)
	return token
}

func (w *world) accepts(h *host, token store.TokenKey) bool {
	record, err := h.Find(w.t.Context(), store.Query{Token: token})
	return err == nil && record.Session.Active
}

// revoke checks the promise on every instance: at the instant that the revoke returns, and again later.
func (w *world) revoke(writer *host, token store.TokenKey) {
	if _, err := writer.Apply(w.t.Context(), store.Change{Owner: token.Owner, Revoke: []store.TokenKey{token}}); err != nil {
		return
	}
	w.wantRefused(token)
}

func (w *world) wantRefused(token store.TokenKey) {
	testapp.InParallel(3*len(w.hosts), func(i int) {
		if time.Sleep(time.Duration(i%3) * w.between(0, 80*time.Millisecond)); w.accepts(w.hosts[i/3], token) {
			w.t.Errorf("%s: a revoked session was accepted", w.episode)
		}
	})
}
