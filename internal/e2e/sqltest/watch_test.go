package sqltest

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

func wantRevoked(t *testing.T, stream <-chan string) {
	t.Helper()

	testkit.Eventually(t, "the stream has ended", func() bool { return len(stream) > 0 })
	if cause := <-stream; cause != store.ErrRevoked.Error() {
		t.Errorf("the stream ended with %q", cause)
	}
}

func TestALogoutWakesOnlyItsOwnStreams(t *testing.T) {
	const sessions = 200

	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		spy := &testapp.Spy{Store: d.Store(t, unhurried)}
		here := testapp.New(t, middleware.Config{Store: spy})
		elsewhere := app(t, d, unhurried)

		var users []testapp.User
		for range sessions {
			users = append(users, elsewhere.TokenUser("alice"))
		}

		var streams []<-chan string
		for _, u := range users {
			streams = append(streams, here.Stream(u))
		}

		// Each stream reads its session at the gate, and again once it is watching.
		testkit.Eventually(t, "all streams are watching", func() bool { return spy.Finds.Load() >= 2*sessions })

		// A poll that fails on a busy machine rightly wakes every stream, so one quiet round will do.
		fewest := int32(2 * sessions)
		for next := 0; next < 10 && fewest > 10; next += 2 {
			spy.Finds.Store(0)

			here.Do("POST /logout", users[next].Auth).Want(200)
			wantRevoked(t, streams[next])

			// This stream ends only after a poll, which has then seen both logouts.
			elsewhere.Do("POST /logout", users[next+1].Auth).Want(200)
			wantRevoked(t, streams[next+1])

			fewest = min(fewest, spy.Finds.Load())
		}

		t.Logf("two logouts caused %d look-ups", fewest)
		if fewest > 10 {
			t.Errorf("that is too many for %d streams", sessions)
		}

		_, err := elsewhere.RevokeAll(t.Context(), "alice")
		must(t, err)
		for _, stream := range streams[10:] {
			wantRevoked(t, stream)
		}
	})
}

func TestAStreamHearsOfARevokeAfterItsTokenIsForgotten(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		here := app(t, d, unhurried)
		elsewhere := app(t, d, unhurried)

		u := elsewhere.TokenUser("alice")
		stream := here.Stream(u)

		for range store.RetiredTokens + 1 {
			u = elsewhere.Reauth(u, "totp")
		}

		must(t, elsewhere.Revoke(t.Context(), u.ID))
		wantRevoked(t, stream)
	})
}
