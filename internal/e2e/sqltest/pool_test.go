package sqltest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// address is a name that can be pointed at another server, while open connections stay where they are.
type address struct {
	driver driver.Driver
	source atomic.Pointer[string]
}

func (a *address) Connect(context.Context) (driver.Conn, error) {
	return a.driver.Open(*a.source.Load())
}
func (a *address) Driver() driver.Driver { return a.driver }

// fill leaves n idle connections in the pool.
func fill(t *testing.T, db *sql.DB, n int) {
	db.SetMaxIdleConns(0) // closes those that a restart has ended
	db.SetMaxIdleConns(n)
	for range n {
		conn, err := db.Conn(t.Context())
		must(t, err)
		defer conn.Close()
		must(t, conn.PingContext(t.Context()))
	}
}

func TestAStandbyLetsNobodyIn(t *testing.T) {
	onEachServer(t, func(t *testing.T, start starter) {
		oldServer := start(t)
		old, promoted := oldServer.NewDatabase(t), start(t).NewDatabase(t)
		name := &address{driver: old.Open(t).Driver()}
		name.source.Store(&old.Source)
		var pools []*sql.DB
		instance := func() *testapp.App {
			db := sql.OpenDB(name)
			t.Cleanup(func() { _ = db.Close() })
			pools = append(pools, db)
			return appOn(t, old, db, defaults)
		}
		writer, reader, newcomer := instance(), instance(), instance()
		revoked, kept := writer.TokenUser("alice"), writer.TokenUser("bob")
		writer.Do("POST /set x", kept.Auth).Want(200)
		onPromoted := app(t, promoted, defaults)
		insert(t, promoted, dump(t, old.Open(t)))
		oldServer.Demote()
		must(t, onPromoted.Revoke(t.Context(), revoked.ID))
		later := onPromoted.TokenUser("carol")

		for _, u := range []testapp.User{revoked, kept, later} {
			reader.Do("GET /active", u.Auth).Want(503)
		}
		_, err := writer.Sessions(t.Context(), "alice")
		wantMention(t, err, "standby")
		wantMention(t, writer.Revoke(t.Context(), kept.ID), "standby")

		for _, db := range pools {
			fill(t, db, 16)
		}
		name.source.Store(&promoted.Source)
		reader.Do("GET /active", revoked.Auth).Want(401)
		reader.WantValue(kept.Auth, "x")
		newcomer.Do("GET /active", later.Auth).Want(200)
		onPromoted.Do("GET /active", writer.TokenUser("dave").Auth).Want(200)
	})
}

func TestAPoolOfDeadConnections(t *testing.T) {
	onEachServer(t, func(t *testing.T, start starter) {
		d := start(t).NewDatabase(t)
		db, admin := d.Open(t), d.Open(t)
		admin.SetMaxOpenConns(1)
		a := appOn(t, d, db, defaults)
		u := a.TokenUser("alice")
		list, end := "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()", "SELECT pg_terminate_backend(%d)"
		if d.Dialect() == sqlstore.MySQL {
			list, end = "SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()", "KILL %d"
		}
		for _, request := range []string{"GET /active", "POST /set x", "POST /logout"} {
			fill(t, db, 64)
			fill(t, db, 64) // pgx does not test a connection that was reused a moment ago
			rows, err := admin.Query(list)
			must(t, err)
			var ids []int
			for id := 0; rows.Next(); ids = append(ids, id) {
				must(t, rows.Scan(&id))
			}
			for _, id := range ids {
				_, _ = admin.Exec(fmt.Sprintf(end, id)) // it may have gone by itself
			}
			a.Do(request, u.Auth).Want(200)
		}
	})
}

func TestASlowPollCutsNoStream(t *testing.T) {
	onEachServer(t, func(t *testing.T, start starter) {
		server := start(t)
		d, proxy := server.NewDatabase(t), redistest.NewProxy(t, server.Addr)
		writer, admin := app(t, d, defaults), d.Open(t)
		d.Source = strings.Replace(d.Source, server.Addr, proxy.Addr, 1)
		db := d.Open(t)
		db.SetMaxOpenConns(4)
		db.SetMaxIdleConns(4)
		spy := &testapp.Spy{Store: d.StoreOn(t, db, defaults)}
		a, users, streams := testapp.New(t, middleware.Config{Store: spy}), make([]testapp.User, 200), make([]<-chan string, 200)
		for i := range users {
			users[i] = writer.TokenUser(fmt.Sprint(i))
		}
		mustExec(t, admin, "UPDATE sessiongate_sessions SET announce_until = 0") // as if they had logged in a while ago
		for i, u := range users {
			streams[i] = a.Stream(u)
		}
		time.Sleep(time.Second)
		spy.WantFinds(t, 0, func() {
			var once sync.Once
			proxy.Intercept(func([]byte) string { // the poll is all that is sent
				once.Do(func() { time.Sleep(2 * time.Second) })
				return ""
			})
			time.Sleep(4 * time.Second)
		})
		must(t, writer.Revoke(t.Context(), users[0].ID))
		if cause := <-streams[0]; cause != store.ErrRevoked.Error() {
			t.Errorf("the revoked stream ended with %q", cause)
		}
		for _, stream := range streams[1:] {
			if len(stream) > 0 {
				t.Fatalf("a stream ended with %q", <-stream)
			}
		}
	})
}

func TestAnErrorNamesThePoolOrTheLock(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		db := d.Open(t)
		a := appOn(t, d, db, sqlstore.Options{Timeout: 2 * time.Second})
		u := a.TokenUser("alice")
		tx, err := db.Begin()
		must(t, err)
		_, err = tx.Exec("UPDATE sessiongate_sessions SET announce_until = 1")
		must(t, err)
		db.SetMaxOpenConns(1)
		_, err = a.LoginToken(httptest.NewRequest("POST", "/", nil), store.Identity{ID: "bob"}, store.Method{Name: store.MethodPassword})
		wantMention(t, err, "the pool is full")
		db.SetMaxOpenConns(0)
		wantMention(t, a.Revoke(t.Context(), u.ID), "a lock")
		must(t, tx.Rollback())
		must(t, a.Revoke(t.Context(), u.ID))
	})
}

func TestSQLiteConnectionsKeepTheirBusyTimeout(t *testing.T) {
	t.Parallel()
	for driver, option := range map[string]string{"sqlite": "?_pragma=busy_timeout(60000)", "sqlite3": "?_busy_timeout=60000"} {
		d := databases.SQLite(driver)(t)
		d.Source += option
		db := d.Open(t)
		db.SetMaxOpenConns(1)
		a := appOn(t, d, db, sqlstore.Options{Timeout: 2 * time.Second})
		u := a.TokenUser("alice")
		wantKept := func(after string) {
			t.Helper()
			var millis int
			if must(t, db.QueryRow("PRAGMA busy_timeout").Scan(&millis)); millis != 60000 {
				t.Errorf("%s, after %s: busy_timeout is %d", driver, after, millis)
			}
		}
		wantKept("a write")
		tx, err := d.Open(t).Begin()
		must(t, err)
		_, err = tx.Exec("UPDATE sessiongate_sessions SET announce_until = 1")
		must(t, err)
		wantMention(t, a.Revoke(t.Context(), u.ID), "a lock")
		a.Do("GET /active", u.Auth).Want(200) // the only connection is not still waiting
		wantKept("a write that found no lock")
		must(t, tx.Rollback())
	}
}
