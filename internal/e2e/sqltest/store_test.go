package sqltest

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/managertest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

var (
	must     = testapp.Must
	defaults = sqlstore.Options{}
	// unhurried is for races over one lock, whose queue moves slowly on a busy machine.
	unhurried = sqlstore.Options{Timeout: time.Minute}
)

func onEachDriver(t *testing.T, test func(*testing.T, func(testing.TB) databases.Database)) {
	t.Parallel()
	for name, newDatabase := range databases.Kinds(t) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newDatabase)
		})
	}
}

type starter = func(testing.TB, ...string) *databases.Server

func onEachServer(t *testing.T, test func(*testing.T, starter)) {
	t.Parallel()
	for name, start := range databases.Servers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start)
		})
	}
}

func appOn(t *testing.T, d databases.Database, db *sql.DB, opts sqlstore.Options) *testapp.App {
	return testapp.New(t, middleware.Config{Store: d.StoreOn(t, db, opts)}).WithValues()
}

func mustExec(t *testing.T, db *sql.DB, statement string, args ...any) {
	t.Helper()
	_, err := db.Exec(statement, args...)
	must(t, err)
}

func app(t *testing.T, d databases.Database, opts sqlstore.Options) *testapp.App {
	return appOn(t, d, d.Open(t), opts)
}

func conform(t *testing.T, newStore func(*testing.T) store.ValueStore) {
	storetest.Run(t, func(t *testing.T) store.Store { return newStore(t) })
	storetest.RunValues(t, newStore)
}

func TestConformance(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		conform(t, func(t *testing.T) store.ValueStore { return newDatabase(t).Store(t, unhurried) })
		managertest.Run(t, func(t *testing.T) store.ValueStore {
			d := newDatabase(t)
			db := d.Open(t)
			if d.Dialect() == sqlstore.SQLite {
				db.SetMaxOpenConns(1) // these tests allow no time at all to pass, and waiting for a lock takes some
			}
			return d.StoreOn(t, db, defaults)
		})
	})
}

func TestTheLoginFlow(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		managertest.RunLogin(t, func(t *testing.T) [2]store.ValueStore {
			d := newDatabase(t)
			return [2]store.ValueStore{d.Store(t, unhurried), d.Store(t, unhurried)}
		})
	})
}

func TestAPoolOfOneConnection(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		conform(t, func(t *testing.T) store.ValueStore {
			d := newDatabase(t)
			if d.Dialect() == sqlstore.SQLite {
				d.Source = ":memory:"
				wantMention(t, d.Unmigrated(t, d.Open(t), defaults).Migrate(t.Context()), "SetMaxOpenConns(1)")
			}
			db := d.Open(t)
			db.SetMaxOpenConns(1)
			return d.StoreOn(t, db, unhurried)
		})
	})
}

func TestBehindATransactionPooler(t *testing.T) {
	t.Parallel()
	server := databases.StartPostgres(t, "default_transaction_isolation='serializable'")
	pooler := server.StartPooler()
	conform(t, func(t *testing.T) store.ValueStore {
		d := server.NewDatabase(t)
		d.Source = strings.Replace(d.Source, server.Addr, pooler, 1) + "&default_query_exec_mode=exec"
		return d.Store(t, unhurried)
	})
}

func TestTwoInstances(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		a, b := app(t, d, defaults), app(t, d, defaults)
		testapp.RaceValues(a, b, a.TokenUser("'; DROP TABLE sessiongate_sessions; -- ? $1").Auth)
		for name, call := range testapp.PromisedCalls {
			u := a.CookieUser(name)
			if must(t, call(a, u)); b.GivesOldAnswer(u) {
				t.Errorf("%s: an old answer", name)
			}
		}
		u := a.TokenUser("alice")
		stream := b.Stream(u)
		u = a.Reauth(u, "totp")
		select {
		case cause := <-stream:
			t.Fatalf("the stream ended with %q", cause)
		case <-time.After(time.Second):
		}
		must(t, a.Revoke(t.Context(), u.ID))
		select {
		case cause := <-stream:
			if cause != store.ErrRevoked.Error() {
				t.Errorf("the stream ended with %q", cause)
			}
		case <-time.After(3 * time.Second):
			t.Error("the stream did not end")
		}
	})
}

func TestDamagedRecords(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		a := app(t, d, defaults)
		for _, remedy := range []string{"RevokeAll", "Logout", "Login"} {
			u := a.CookieUser(remedy)
			_, err := d.Open(t).Exec("UPDATE sessiongate_sessions SET identity_data = owner")
			must(t, err)
			a.Do("GET /active", u.Auth).Want(503)
			must(t, testapp.PromisedCalls[remedy](a, u))
			a.Do("GET /active", u.Auth).Want(401)
		}
	})
}

func TestADamagedRowFailsOnlyItsSession(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		a, db := testapp.New(t, middleware.Config{Store: d.Store(t, defaults), MaxSessions: 2}), d.Open(t)
		damages := []string{"identity_data = owner", "session_data = owner"}
		if d.Dialect() == sqlstore.SQLite { // whose columns take any type
			damages = append(damages, "revision = 'x'")
		}
		for _, damage := range damages {
			damaged := a.TokenUser(damage)
			mustExec(t, db, "UPDATE sessiongate_sessions SET "+damage+" WHERE id = "+d.Mark(1), damaged.ID[:])
			a.Do("GET /active", damaged.Auth).Want(503)
			for range 3 {
				a.Do("GET /active", a.TokenUser(damage).Auth).Want(200)
			}
			if list, err := a.Sessions(t.Context(), damage); err != nil || len(list) == 0 || len(list) > 2 {
				t.Errorf("%s: %d sessions, %v", damage, len(list), err)
			}
		}
	})
}

func TestSharedInMemoryDatabases(t *testing.T) {
	t.Parallel()
	for _, driver := range []string{"sqlite", "sqlite3"} {
		for _, form := range []string{"file:%s?mode=memory&cache=shared", "file:/%s?vfs=memdb"} {
			t.Run(driver+" "+form, func(t *testing.T) {
				fresh := func() databases.Database {
					return databases.Database{Driver: driver, Source: fmt.Sprintf(form, rand.Text())}
				}
				conform(t, func(t *testing.T) store.ValueStore { return fresh().Store(t, unhurried) })
				a := app(t, fresh(), defaults)
				testapp.RaceValues(a, a, a.TokenUser("alice").Auth)
			})
		}
	}
}

func TestMySQLSettingsChangeNoResult(t *testing.T) {
	t.Parallel()
	server := databases.StartMySQL(t, "character-set-server=latin1", "default-storage-engine=MyISAM", "default-time-zone=+13:00")
	for _, options := range []string{
		"parseTime=true&loc=Asia%2FTokyo&charset=utf8mb4&collation=utf8mb4_general_ci&clientFoundRows=true&multiStatements=true&columnsWithAlias=true",
		"interpolateParams=true&time_zone=%27-11%3A00%27&sql_mode=%27ANSI,NO_BACKSLASH_ESCAPES,TRADITIONAL%27&rejectReadOnly=true&sql_safe_updates=1",
		"autocommit=0&sql_mode=%27%27&charset=latin1&completion_type=1&compress=true",
	} {
		t.Run(options[:12], func(t *testing.T) {
			t.Parallel()
			fresh := func() databases.Database {
				d := server.NewDatabase(t)
				d.Source += "?" + options
				return d
			}
			conform(t, func(t *testing.T) store.ValueStore { return fresh().Store(t, unhurried) })
			d := fresh()
			a, b := app(t, d, defaults), app(t, d, defaults)
			u, names := a.TokenUser("alice"), []string{"a", "A", "a%20", "%C3%A1", "%F0%9F%98%80", "%F0%9F%98%81", strings.Repeat("n", 128)}
			for _, name := range names {
				for range 2 { // the same value again changes no row
					a.Do("POST /set?name="+name+" <"+name+">", u.Auth).Want(200)
				}
			}
			for _, name := range names {
				if got := testapp.Decode[string](b.Do("GET /get?name="+name, u.Auth)); got != "<"+name+">" {
					t.Errorf("value %s is %q", name, got)
				}
			}
			stream := b.Stream(u)
			must(t, a.Revoke(t.Context(), u.ID))
			b.Do("GET /active", u.Auth).Want(401)
			if cause := <-stream; cause != store.ErrRevoked.Error() {
				t.Errorf("the stream ended with %q", cause)
			}
		})
	}
}
