package simulation

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

var (
	seeds = flag.Uint64("seeds", 4, "how many seeds the simulation takes")
	only  = flag.String("episode", "", "play only this one, and check only its safety")
)

const ms = time.Millisecond

// scene has a session that is cached on both its instances.
type scene struct {
	*world
	writer, reader *host
	token          store.TokenKey
}

// arrive starts an instance that has the session cached.
func (s *scene) arrive(isOld bool) *host {
	h := s.start(isOld)
	s.accepts(h, s.token)
	return h
}

func (s *scene) deafen(h *host) { s.delay(h, s.between(5*ms, 400*ms)) }

// goQuiet waits until every instance has let its lease lapse.
func (s *scene) goQuiet() { s.sleep(5100*ms, 7100*ms) }

func (s *scene) resetStatistics() { s.locked(func() { clear(s.primary.calls) }) }

// Each episode leads up to a revoke.
var episodes = map[string]func(*scene){
	"a slow reader":    func(s *scene) { s.deafen(s.reader); s.sleep(0, 150*ms) },
	"a slow writer":    func(s *scene) { s.deafen(s.writer) },
	"a silent reader":  func(s *scene) { s.cut(s.reader, false); s.sleep(0, 100*ms) },
	"a dropped reader": func(s *scene) { s.cut(s.reader, true); s.sleep(0, 100*ms) },
	"a paused reader":  func(s *scene) { s.pause(s.reader, s.between(0, 300*ms)); s.sleep(0, 100*ms) },
	"a slow writer, alone": func(s *scene) {
		for len(s.hosts) > 1 {
			s.stop(s.hosts[1])
		}
		s.deafen(s.writer)
	},
	"a reader that wakes": func(s *scene) {
		length := s.between(300*ms, 3000*ms)
		s.pause(s.reader, length)
		time.Sleep(length)
		s.sleep(0, 250*ms)
		s.accepts(s.reader, s.token)
		s.deafen(s.reader)
	},
	"a reader that closes":                 func(s *scene) { s.deafen(s.reader); s.stop(s.reader) },
	"a new reader":                         func(s *scene) { h := s.arrive(false); s.sleep(0, 1500*ms); s.deafen(h) },
	"a new reader that is dropped at once": func(s *scene) { s.cut(s.arrive(false), true) },
	"a new writer":                         func(s *scene) { s.writer = s.arrive(false); s.sleep(100*ms, 600*ms); s.deafen(s.reader) },
	"an old reader":                        func(s *scene) { h := s.arrive(true); s.sleep(1000*ms, 3000*ms); s.deafen(h) },
	"an old writer":                        func(s *scene) { s.writer = s.arrive(true); s.deafen(s.reader) },
	"an old reader that is dropped": func(s *scene) {
		h := s.arrive(true)
		s.sleep(0, 2000*ms)
		s.cut(h, true)
		s.sleep(0, 100*ms)
	},
	"an old reader between two counts": func(s *scene) { s.cut(s.arrive(true), true) },
	"the same, hidden by a reset": func(s *scene) {
		s.resetStatistics()
		s.sleep(2200*ms, 3200*ms)
		s.cut(s.arrive(true), true)
		s.resetStatistics()
	},
	"eviction":                    func(s *scene) { s.deafen(s.reader); s.locked(func() { clear(s.records) }) },
	"a failover":                  func(s *scene) { s.failOver(); s.sleep(0, 200*ms) },
	"a failover and a new writer": func(s *scene) { s.failOver(); s.writer = s.arrive(false) },
	"a failover and a new reader": func(s *scene) { s.failOver(); s.cut(s.arrive(false), true) },
	"a failover and back, unseen": func(s *scene) {
		for _, h := range s.hosts {
			s.pause(h, 30*ms)
		}
		s.failOver()
		s.pause(s.arrive(true), 200*ms)
		s.failOver()
	},
	"a reader that is going quiet": func(s *scene) {
		s.sleep(4700*ms, 5200*ms)
		s.deafen(s.reader)
	},
	"a quiet reader that is slow": func(s *scene) {
		s.goQuiet()
		s.deafen(s.reader)
	},
	"a quiet reader that is dropped": func(s *scene) {
		s.goQuiet()
		s.cut(s.reader, true)
		s.sleep(0, 2000*ms)
	},
	"a quiet reader that wakes just before": func(s *scene) {
		s.goQuiet()
		s.accepts(s.reader, s.token)
		s.deafen(s.reader)
	},
	"a quiet reader that wakes meanwhile": func(s *scene) {
		s.goQuiet()
		s.delay(s.reader, s.between(0, 20*ms))
		time.AfterFunc(s.between(0, 4*ms), func() { s.accepts(s.reader, s.token) })
	},
	"a quiet reader that the writer has forgotten": func(s *scene) {
		s.goQuiet()
		length := s.between(1200*ms, 2500*ms)
		s.pause(s.reader, length)
		time.Sleep(length)
		s.accepts(s.reader, s.token)
		s.deafen(s.reader)
	},
	"an old reader beside a quiet writer": func(s *scene) {
		s.goQuiet()
		s.cut(s.arrive(true), true)
	},
	"a failover while all are quiet": func(s *scene) {
		s.goQuiet()
		s.failOver()
		s.writer = s.arrive(false)
	},
	"a failover and back while all are quiet": func(s *scene) {
		s.goQuiet()
		s.failOver()

		passing := s.start(false)
		_, err := passing.Apply(s.t.Context(), store.Change{Owner: s.token.Owner, Revoke: []store.TokenKey{s.token}})
		testapp.Must(s.t, err)
		s.stop(passing)

		s.failOver()
		s.wantRefused(s.token)
	},
}

// One bubble serves all seeds, because go-redis keeps timers in a pool.
func TestThePromise(t *testing.T) {
	logging.Disable()
	synctest.Test(t, func(t *testing.T) {
		if *only == "" {
			playIdle(newWorld(t, 0))
		}

		names := slices.Sorted(maps.Keys(episodes))
		for seed := range *seeds {
			for i, name := range names {
				if *only != "" && name != *only {
					continue
				}
				w := newWorld(t, seed<<8+uint64(i))
				w.episode = fmt.Sprintf("seed %d, %s", seed, name)
				if play(w, episodes[name]); t.Failed() {
					return
				}
			}
		}
	})
}

func play(w *world, episode func(*scene)) {
	s := &scene{world: w, writer: w.start(false)}
	w.sleep(0, time.Second)
	s.reader = w.start(false)
	w.start(false)
	w.sleep(2*time.Second, 3*time.Second)
	w.wantQuick(s.writer, "before", 0)

	w.sleep(200*ms, 1200*ms)
	s.token = w.signIn(s.writer)
	for _, h := range w.hosts {
		w.accepts(h, s.token)
	}
	episode(s)
	w.revoke(s.writer, s.token)

	for _, h := range slices.Clone(w.hosts) {
		if w.delay(h, 0); h.isOld {
			w.stop(h)
		}
	}
	w.wantQuick(w.hosts[0], "after", 5*time.Second)
	w.end()
}

// wantQuick keeps the simulation from passing because no revoke is ever early.
func (w *world) wantQuick(writer *host, when string, within time.Duration) {
	time.Sleep(within)
	before := writer.Stats().EarlyWrites
	if w.revoke(writer, w.signIn(writer)); writer.Stats().EarlyWrites == before && *only == "" {
		w.t.Errorf("%s: a revoke waited %s the fault: %v", w.episode, when, writer.Stats().WaitReason)
	}
}
