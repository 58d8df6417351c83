package redisstore_test

import (
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func TestTrustEndsOnAFullServerAndWithItsData(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, middleware.Config{TrustBrowserFor: time.Hour})

	wantLevel := func(name, cookies string, want store.AAL) {
		t.Helper()
		if got := a.LevelAfterPassword(name, cookies); got != want {
			t.Errorf("the password of %s gives %v, want %v", name, got, want)
		}
	}

	var browser string
	for _, name := range []string{"alice", "bob", "carol"} {
		browser = a.TrustedBrowser(name, browser)
	}
	bob := a.TokenUser("bob")

	server.Do("config", "set", "maxmemory", "1")
	_, err := a.RevokeAll(t.Context(), "alice")
	testapp.Must(t, err)
	testapp.Must(t, a.Revoke(t.Context(), bob.ID))
	server.Do("config", "set", "maxmemory", "0")

	wantLevel("alice", browser, store.AAL1)
	wantLevel("bob", browser, store.AAL1)
	wantLevel("carol", browser, store.AAL2)

	// Losing the data ends the trust that was left, and neither that nor new trust brings any back.
	testapp.Must(t, server.Do("FLUSHALL").Err())
	for _, name := range []string{"alice", "carol"} {
		wantLevel(name, browser, store.AAL1)
		wantLevel(name, a.TrustedBrowser(name, ""), store.AAL2)
		wantLevel(name, browser, store.AAL1)
	}
}
