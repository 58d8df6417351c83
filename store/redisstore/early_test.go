package redisstore_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func TestARevokeReturnsOnceEveryCacheHasConfirmedIt(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.AddDocumentedUser()
	proxy := redistest.NewProxy(t, server.Addr)
	writer := testapp.OnRedis(t, aclClient(t, server), redisstore.Options{}, middleware.Config{})
	near, far := testapp.OnRedis(t, aclClient(t, server), redisstore.Options{}, middleware.Config{}), instance(t, proxy.Addr, redisstore.Options{})
	for name, call := range testapp.PromisedCalls {
		testkit.Eventually(t, name+" returns early", func() bool {
			u := writer.CookieUser(name)
			near.Warm(u)
			far.Warm(u)
			before := writer.Store.Stats().EarlyWrites
			proxy.Delay(0, 20*time.Millisecond)
			if must(t, call(writer.App, u)); far.GivesOldAnswer(u) || near.GivesOldAnswer(u) || writer.GivesOldAnswer(u) {
				t.Errorf("%s: an old answer", name)
			}
			proxy.Delay(0, 0)
			return writer.Store.Stats().EarlyWrites > before
		})
	}

	must(t, near.Store.Close())
	proxy.MuteAll()
	writer.AwaitWaitReason("1 of 1 other instances") // the closed one no longer counts
	writer.AwaitEarlyRevoke()                        // nor, soon, does the frozen one
	server.Do("FLUSHALL")
	writer.AwaitEarlyRevoke()
}

func TestStatsSayWhyARevokeWaited(t *testing.T) {
	t.Parallel()
	for reason, doubt := range map[string]func(*redistest.Server){
		"refuses INFO": func(s *redistest.Server) { s.Do("ACL", "SETUSER", "app", "-info") },
		"older release": func(s *redistest.Server) {
			stranger := s.Admin.Subscribe(t.Context(), "sessiongate:changes")
			t.Cleanup(func() { _ = stranger.Close() })
		},
	} {
		server := redistest.Start(t)
		server.AddDocumentedUser()
		doubt(server)
		a := testapp.OnRedis(t, aclClient(t, server), redisstore.Options{}, middleware.Config{})
		if a.AwaitWaitReason(reason); a.Store.Stats().EarlyWrites != 0 {
			t.Errorf("%s: a write returned early", reason)
		}
		a.Warm(a.TokenUser("alice"))
	}
	instance(t, redistest.Start(t).Addr, noCache).AwaitWaitReason("cache")
}

func TestALapsedLeaseKeepsTheCache(t *testing.T) {
	t.Parallel()
	p := newPair(t, redisstore.Options{})
	kept, revoked := p.writer.TokenUser("kept"), p.writer.TokenUser("revoked")
	p.reader.Warm(kept)
	p.reader.Warm(revoked)
	p.proxy.Delay(150*time.Millisecond, 150*time.Millisecond)
	testkit.Eventually(t, "a heartbeat serves a crowd", func() bool {
		before := p.reader.Store.Stats()
		testapp.InParallel(20, func(int) { p.reader.Do("GET /active", kept.Auth).Want(200) })
		return !before.Leased && p.reader.Store.Stats().Hits == before.Hits+20
	})
	must(t, p.writer.Revoke(t.Context(), revoked.ID))
	p.reader.Do("GET /active", revoked.Auth).Want(401)
}

// Other releases must go on saying and understanding just these words.
func TestTheRollCallOfFormatVersion1(t *testing.T) {
	t.Parallel()
	var f struct{ Roll, Link, Here, Ask, Seen, Gone string }
	must(t, json.Unmarshal([]byte(testkit.ReadFile(t, "store/redisstore/testdata/format-v1-roll.json")), &f))
	server := redistest.Start(t)
	a, other := instance(t, server.Addr, redisstore.Options{}), server.Admin.Subscribe(t.Context(), f.Link)
	defer other.Close()
	a.AwaitEarlyRevoke()

	server.Do("PUBLISH", f.Roll, f.Ask)
	answer, err := other.ReceiveMessage(t.Context())
	if must(t, err); !regexp.MustCompile(f.Seen).MatchString(answer.Payload) {
		t.Errorf("the answer is %q", answer.Payload)
	}
	testkit.Eventually(t, "the other instance counts", func() bool {
		server.Do("PUBLISH", f.Roll, f.Here)
		return strings.Contains(fmt.Sprint(a.RevokeOne()), "1 of 1 other")
	})
	testkit.Eventually(t, "it has gone", func() bool {
		server.Do("PUBLISH", f.Roll, f.Here)
		server.Do("PUBLISH", f.Roll, f.Gone)
		return a.RevokeOne() == nil
	})
}
