package e2e

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/releases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

const (
	// publicURL is the BaseURL of both instances of a pair, as if one load balancer stood in front of
	// them. Nothing connects to it.
	publicURL = "https://app.example"

	// checkTime is how long both instances take to check a password or a code, so that two requests
	// can overlap.
	checkTime = 20 * time.Millisecond
)

// A sideBySide runs release 3 beside today's code, as during a rolling upgrade. To test a feature in
// that situation, on every kind of store:
//
//	rig := newSideBySide(t)
//	rig.config.IdleTimeout = time.Hour // for today's code only
//	rig.run(t, "the feature", func(t *testing.T, p pair) {
//		cookies := p.today.SignIn("alice")
//		p.old.Do("GET /active", cookies).Want(200)
//	})
//
// Use bothWays in place of run for something that both releases can do.
type sideBySide struct {
	// config is the configuration of today's instance, apart from its store.
	config middleware.Config

	// editLogin, if not nil, changes the login options of today's instance.
	editLogin func(*login.Options)

	// oldFlags are more flags for the release's application, such as "-idle", "1h".
	oldFlags []string

	binary       releases.Binary
	newDatabases map[string]func(testing.TB) databases.Database
}

// A pair is two instances that share one store, which starts empty. Both have the login flow with the
// users of [testapp.Directory], the form of [testapp.App.WithDraft], values, and Ory's endpoints. Both
// take the client's address from the header "From".
type pair struct {
	old   *testapp.App // runs in another process, so it has no Manager and no Mux
	today *testapp.App
}

// newSideBySide builds the release's application, and starts the database servers.
func newSideBySide(t *testing.T) *sideBySide {
	return &sideBySide{
		config: middleware.Config{BaseURL: publicURL, ClientIP: testapp.AddressHeader},
		binary: releases.Third.Build(t),
		newDatabases: map[string]func(testing.TB) databases.Database{
			"PostgreSQL": databases.StartPostgres(t).NewDatabase,
			"MySQL":      databases.StartMySQL(t).NewDatabase,
			"SQLite":     databases.SQLite("sqlite"),
		},
	}
}

// run runs test as a subtest on Redis and on each SQL database, each time with a new pair.
func (s *sideBySide) run(t *testing.T, name string, test func(*testing.T, pair)) {
	t.Run(name+"/Redis", func(t *testing.T) {
		test(t, s.startOnRedis(t))
	})

	for kind, newDatabase := range s.newDatabases {
		t.Run(name+"/"+kind, func(t *testing.T) {
			test(t, s.startOnSQL(t, newDatabase(t)))
		})
	}
}

// bothWays is like run, but runs test twice on each store: once with the release as a and today's code
// as b, and once the other way around.
func (s *sideBySide) bothWays(t *testing.T, name string, test func(t *testing.T, a, b *testapp.App)) {
	s.run(t, name+"/old then new", func(t *testing.T, p pair) { test(t, p.old, p.today) })
	s.run(t, name+"/new then old", func(t *testing.T, p pair) { test(t, p.today, p.old) })
}

// startOnRedis starts a pair on a new Redis server. Both instances also answer GET /hits and
// GET /early-writes with those counts from their stores' Stats.
func (s *sideBySide) startOnRedis(t *testing.T) pair {
	server := redistest.Start(t)
	old := s.startOld(t, server)

	today := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, s.config)
	today.Mux.HandleFunc("/hits", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, today.Store.Stats().Hits)
	})
	today.Mux.HandleFunc("/early-writes", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, today.Store.Stats().EarlyWrites)
	})

	return pair{old: old, today: s.addRoutes(t, today.App)}
}

// startOnSQL starts a pair on an empty database. As in an upgrade, the release creates the tables, and
// today's code then migrates them.
func (s *sideBySide) startOnSQL(t *testing.T, db databases.Database) pair {
	// The release's application connects to Redis even when it keeps nothing there.
	old := s.startOld(t, redistest.Start(t), "-sql-driver", db.Driver, "-sql-source", db.Source)

	cfg := s.config
	cfg.Store = db.Store(t, sqlstore.Options{})
	return pair{old: old, today: s.addRoutes(t, testapp.New(t, cfg))}
}

func (s *sideBySide) startOld(t *testing.T, server *redistest.Server, storeFlags ...string) *testapp.App {
	flags := []string{"-base-url", publicURL, "-check-time", checkTime.String()}
	return s.binary.Start(t, server.Addr, slices.Concat(flags, storeFlags, s.oldFlags)...)
}

// addRoutes gives today's instance the routes that the release's application has.
func (s *sideBySide) addRoutes(t *testing.T, a *testapp.App) *testapp.App {
	users := &testapp.Directory{During: func(context.Context, string) error {
		time.Sleep(checkTime)
		return nil
	}}
	a.Mux.HandleFunc("/checks", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, users.Checks.Load())
	})

	opts := users.Options()
	if s.editLogin != nil {
		s.editLogin(&opts)
	}
	return withOry(t, a).WithValues().WithDraft().WithLogin(opts)
}

// countAt returns the sum of the counts with which the instances answer at a path such as "/checks".
func countAt(t *testing.T, path string, instances ...*testapp.App) int {
	t.Helper()

	sum := 0
	for _, a := range instances {
		count, err := strconv.Atoi(a.Do("GET " + path).Want(200).Body)
		must(t, err)
		sum += count
	}
	return sum
}

// wantChecks fails the test unless a and b together check that many passwords and codes during fn.
func wantChecks(t *testing.T, a, b *testapp.App, want int, fn func()) {
	t.Helper()

	before := countAt(t, "/checks", a, b)
	fn()

	got := countAt(t, "/checks", a, b) - before
	if got != want {
		t.Errorf("%d secrets were checked, want %d", got, want)
	}
}
