package simulation

import (
	"context"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// roundTrip is the longest that the network takes to carry a command and its reply.
const roundTrip = 2 * ms

// playIdle checks what an idle instance costs, and that nobody notices its silence.
func playIdle(w *world) {
	defer w.end()
	w.episode = "idle instances"

	s := &scene{world: w, writer: w.start(false), reader: w.start(false)}
	s.token = w.signIn(s.writer)
	w.accepts(s.reader, s.token)

	s.wantSilenceWithoutAlarm()
	for range 10 {
		s.wantQuickFirstRequest()
	}
	s.wantQuickRevoke()
	s.wantStreamToEnd()
	s.wantFaultsToShow()
}

func (s *scene) commandsOf(h *host) (n int) {
	s.locked(func() { n = h.commands })
	return n
}

func (s *scene) logOf(h *host) (text string) {
	s.locked(func() { text = h.logged.String() })
	return text
}

func (s *scene) wantSilenceWithoutAlarm() {
	watchStats := func(length time.Duration) {
		for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(7 * ms) {
			if stats := s.reader.Stats(); !stats.Leased || stats.LeaseError != nil {
				s.t.Errorf("an idle instance reports a fault: %v", stats.LeaseError)
				return
			}
		}
	}

	watchStats(6 * time.Second)
	before := s.commandsOf(s.reader)
	watchStats(10 * time.Second)

	if n := s.commandsOf(s.reader) - before; n > 100 {
		s.t.Errorf("an idle instance has sent %d commands in ten seconds", n)
	}
	if logged := s.logOf(s.reader); strings.Contains(logged, "lease") {
		s.t.Errorf("an idle instance has logged %s", logged)
	}
}

// The model refuses CLIENT TRACKING, so the session is sometimes still cached, and sometimes too old.
func (s *scene) wantQuickFirstRequest() {
	s.goQuiet()

	for range 2 {
		began := time.Now()
		accepted := s.accepts(s.reader, s.token)
		if took := time.Since(began); !accepted || took > roundTrip {
			s.t.Errorf("a request after a quiet time took %v, and was accepted: %t", took, accepted)
		}
	}

	time.Sleep(300 * ms)
	s.accepts(s.reader, s.token)
	began := time.Now()
	if s.accepts(s.reader, s.token); time.Since(began) > 0 {
		s.t.Error("an instance that has woken still waits for Redis")
	}
}

func (s *scene) wantQuickRevoke() {
	token := s.signIn(s.writer)
	s.goQuiet()

	// The write, the question and the answer each take a round trip at most.
	began := time.Now()
	_, err := s.writer.Apply(s.t.Context(), store.Change{Owner: token.Owner, Revoke: []store.TokenKey{token}})
	if took := time.Since(began); err != nil || took > 5*roundTrip {
		s.t.Errorf("a revoke among quiet instances took %v: %v, %v", took, err, s.writer.Stats().WaitReason)
	}
}

func (s *scene) wantStreamToEnd() {
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()

	s.goQuiet()
	changed := s.reader.Watch(ctx, s.token.Owner, s.token)
	select {
	case <-changed:
		s.t.Error("a stream on an idle instance has to poll")
	case <-time.After(7 * time.Second):
	}

	// Only the missing heartbeats can tell the reader that it may have missed the revoke.
	s.cut(s.reader, false)
	select {
	case <-changed:
	case <-time.After(700 * ms):
		s.t.Error("a stream has not noticed that its instance is deaf")
	}
	s.revoke(s.writer, s.token)
}

func (s *scene) wantFaultsToShow() {
	s.goQuiet()

	s.delay(s.writer, 150*ms)
	time.Sleep(6 * time.Second)
	if s.writer.Stats().Leased || !strings.Contains(s.logOf(s.writer), "round trip") {
		s.t.Error("a quiet instance hides that it is too far from Redis")
	}

	s.delay(s.writer, 0)
	time.Sleep(2 * time.Second)
	s.cut(s.writer, false)
	time.Sleep(1200 * ms)
	if s.writer.Stats().Leased && !s.hasResubscribed(s.writer) {
		s.t.Error("a quiet instance hides that its subscription is dead")
	}
}

// hasResubscribed reports whether h has a subscription that works.
func (s *scene) hasResubscribed(h *host) (found bool) {
	s.locked(func() {
		for _, l := range h.links {
			found = found || (l.subscribed && !l.mute)
		}
	})
	return found
}
