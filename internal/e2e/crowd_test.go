package e2e

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/releases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// crowdSize is enough sessions that the Redis store no longer walks through them in one script.
const crowdSize = 300

func signInCrowd(a *testapp.App, identityID string) {
	testapp.InParallel(10, func(int) {
		for range crowdSize / 10 {
			a.TokenUser(identityID)
		}
	})
}

func wantLive(t *testing.T, a *testapp.App, identityID string, want int) {
	t.Helper()

	sessions, err := a.Sessions(t.Context(), identityID)
	if len(sessions) != want || err != nil {
		t.Errorf("Sessions: %d, %v; want %d", len(sessions), err, want)
	}
}

// aCrowdIsShared lets a release and today's code take turns at one identity's open list.
func aCrowdIsShared(t *testing.T, binary releases.Binary) {
	server := redistest.Start(t)
	today := startToday(t, server.Addr, middleware.Config{})
	unlimited := binary.Start(t, server.Addr)
	limited := binary.Start(t, server.Addr, "-max-sessions", "3")

	// The release must not take the end of a long list for all of it.
	signInCrowd(today, "alice")
	limited.TokenUser("alice")
	wantLive(t, today, "alice", 3)

	for _, signer := range []*testapp.App{limited, unlimited, today} {
		u := signer.TokenUser("alice")
		today.TokenUser("alice")

		_, err := today.RevokeAll(t.Context(), "alice")
		must(t, err)
		unlimited.Do("GET /active", u.Auth).Want(401)
		wantLive(t, today, "alice", 0)
	}
}

// checkCrowd lists and revokes the sessions of a crowded identity.
func (d *deployment) checkCrowd(identityID string) {
	t := d.t
	signInCrowd(d.writer.App, identityID)
	wantLive(t, d.reader.App, identityID, crowdSize)

	n, err := d.reader.RevokeAll(t.Context(), identityID)
	if n != crowdSize || err != nil {
		t.Errorf("RevokeAll: %d, %v", n, err)
	}

	records, _, err := d.reader.Store.List(t.Context(), store.ListQuery{Owner: store.OwnerOf(identityID)})
	if len(records) != crowdSize || err != nil {
		t.Errorf("listed %d records, error %v", len(records), err)
	}
}
