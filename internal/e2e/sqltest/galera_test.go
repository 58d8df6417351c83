package sqltest

import (
	"flag"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

var withGalera = flag.Bool("galera", false, "run the tests that start a Galera cluster")

func TestGalera(t *testing.T) {
	if !*withGalera {
		t.Skip("it is slow, and runs only with -galera")
	}

	t.Parallel()
	first, second := databases.StartGalera(t)

	// onBothNodes returns an instance for each node, on one new database.
	onBothNodes := func(t *testing.T, options string) (a, b *testapp.App) {
		d := first.NewDatabase(t)
		d.Source += options
		a = app(t, d, unhurried)

		d.Source = strings.Replace(d.Source, first.Addr, second.Addr, 1)
		db := d.Open(t)
		testkit.Eventually(t, "the second node has the database", func() bool { return db.Ping() == nil })
		return a, appOn(t, d, db, unhurried)
	}

	for name, options := range map[string]string{
		"by default":       "",
		"with dirty reads": "?wsrep_dirty_reads=1&autocommit=0",
	} {
		t.Run("no node admits a revoked session "+name, func(t *testing.T) {
			a, b := onBothNodes(t, options)
			testRevokeReachesOtherNode(t, a, b)
		})
	}

	t.Run("RevokeAll sees a login on the other node", func(t *testing.T) {
		const rounds = 100
		a, b := onBothNodes(t, "")

		missed := 0
		for range rounds {
			must(t, logIn(a, "alice"))

			n, err := b.RevokeAll(t.Context(), "alice")
			must(t, err)
			if n == 0 {
				missed++
			}
		}

		if missed > 0 {
			t.Errorf("it missed %d of %d logins", missed, rounds)
		}
	})

	t.Run("no write of a value is lost", func(t *testing.T) {
		a, b := onBothNodes(t, "")
		testapp.RaceValues(a, b, a.TokenUser("alice").Auth)
	})

	t.Run("a connection that does not replicate is refused", func(t *testing.T) {
		d := first.NewDatabase(t)
		d.Source += "?wsrep_on=0"
		wantMention(t, d.Unmigrated(t, d.Open(t), defaults).Migrate(t.Context()), "wsrep_on")
	})
}

func testRevokeReachesOtherNode(t *testing.T, a, b *testapp.App) {
	const rounds = 200

	admitted := 0
	for range rounds {
		u := a.TokenUser("alice")
		testkit.Eventually(t, "the other node knows the session", func() bool {
			return b.Do("GET /active", u.Auth).Status == 200
		})

		must(t, a.Revoke(t.Context(), u.ID))
		if b.Do("GET /active", u.Auth).Status != 401 {
			admitted++
		}
	}

	if admitted > 0 {
		t.Errorf("the other node admitted %d of %d revoked sessions", admitted, rounds)
	}

	u := a.TokenUser("alice")
	stream := b.Stream(u)
	must(t, a.Revoke(t.Context(), u.ID))
	wantRevoked(t, stream)
}
