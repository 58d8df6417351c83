package sqltest

import (
	"context"
	"database/sql"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// proxied returns a new database that is reached through a proxy.
func proxied(t *testing.T, server *databases.Server) (databases.Database, *redistest.Proxy) {
	proxy := redistest.NewProxy(t, server.Addr)

	d := server.NewDatabase(t)
	d.Source = strings.Replace(d.Source, server.Addr, proxy.Addr, 1)
	return d, proxy
}

func logIn(a *testapp.App, id string) error {
	r := httptest.NewRequest("POST", "/", nil)
	_, err := a.LoginToken(r, store.Identity{ID: id}, store.Method{Name: store.MethodPassword})
	return err
}

func TestAFloodOfLoginsFailsNobody(t *testing.T) {
	const logins = 600

	t.Parallel()
	d, proxy := proxied(t, databases.StartPostgres(t))
	db := d.Open(t)
	db.SetMaxIdleConns(8)
	a := appOn(t, d, db, defaults)
	bystander := a.TokenUser("bob")
	leaving := a.TokenUser("alice")

	// With this lag, the flood lasts longer than the store's timeout.
	proxy.Delay(time.Millisecond, 0)

	var finished, failed atomic.Int32
	var flood sync.WaitGroup
	for range logins {
		flood.Go(func() {
			if logIn(a, "alice") != nil {
				failed.Add(1)
			}
			finished.Add(1)
		})
	}
	testkit.Eventually(t, "the flood is under way", func() bool { return finished.Load() >= 20 })

	// A login may hold a second connection while it deletes expired rows.
	if inUse := db.Stats().InUse; inUse > 4 {
		t.Errorf("the flood holds %d connections", inUse)
	}

	a.Do("GET /active", bystander.Auth).Want(200)
	a.Do("POST /logout", bystander.Auth).Want(200)
	a.Do("POST /logout", leaving.Auth).Want(200)
	if n := finished.Load(); n > logins/2 {
		t.Errorf("the other calls waited for %d of the flood's logins", n)
	}

	// RevokeAll waits for the logins that came before it, so none of them escapes.
	_, err := a.RevokeAll(t.Context(), "alice")
	must(t, err)
	flood.Wait()
	if live, err := a.Sessions(t.Context(), "alice"); len(live) > 0 || err != nil {
		t.Errorf("%d sessions outlived RevokeAll; error %v", len(live), err)
	}

	if n := failed.Load(); n > 0 {
		t.Errorf("%d of %d logins failed", n, logins)
	}
}

func TestAMadeUpTokenJoinsNoQueue(t *testing.T) {
	t.Parallel()
	d := databases.StartPostgres(t).NewDatabase(t)
	db := d.Open(t)
	a := appOn(t, d, db, defaults)
	alice := a.TokenUser("alice")

	// A real logout holds alice's lock, and waits for her row.
	tx, err := db.Begin()
	must(t, err)
	_, err = tx.Exec("UPDATE sessiongate_sessions SET revision = revision")
	must(t, err)

	var logout sync.WaitGroup
	logout.Go(func() { a.Do("POST /logout", alice.Auth).Want(200) })
	testkit.Eventually(t, "the logout holds its lock", func() bool {
		var locks int
		return db.QueryRow("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'").Scan(&locks) == nil && locks > 0
	})

	madeUp, _ := token.New(store.OwnerOf("alice"))
	a.Do("POST /logout", "X-Session-Token: "+madeUp).Want(200)

	must(t, tx.Rollback())
	logout.Wait()
}

func writeVisitor(ctx context.Context, st *sqlstore.Store, visitor store.Visitor, name string) error {
	return st.WriteValue(ctx, store.ValueChange{
		Holder:     store.Holder{Visitor: visitor},
		NewVisitor: true,
		KeepUntil:  time.Now().Add(time.Hour),
		Name:       name,
		Data:       []byte("1"),
	})
}

// lockVisitors makes writes for the visitors that exist now wait, until unlock is called.
func lockVisitors(t *testing.T, db *sql.DB) (unlock func()) {
	tx, err := db.Begin()
	must(t, err)

	_, err = tx.Exec("UPDATE sessiongate_visitors SET keep_until = keep_until + 1")
	must(t, err)

	return func() { must(t, tx.Rollback()) }
}

// A count of guesses is a visitor too, so this covers a flood of guesses at one account.
func TestAQueueOfValuesIsBoundedAndCanBeLeft(t *testing.T) {
	const laneSize = 1000

	t.Parallel()
	d := databases.StartPostgres(t).NewDatabase(t)
	db := d.Open(t)
	db.SetMaxOpenConns(2)
	st := d.StoreOn(t, db, unhurried)

	busy := store.Visitor{1}
	must(t, writeVisitor(t.Context(), st, busy, "first"))
	unlock := lockVisitors(t, d.Open(t))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()

	errs := make(chan error, laneSize+1)
	for range laneSize + 1 {
		go func() { errs <- writeVisitor(ctx, st, busy, "cancelled") }()
	}

	// Only the write that found the queue full can have returned.
	wantMention(t, <-errs, "1000 writes for the same identity, session or visitor")
	must(t, writeVisitor(t.Context(), st, store.Visitor{2}, "other"))

	cancel()
	for range laneSize {
		testapp.WantError(t, <-errs, context.Canceled)
	}

	unlock()
	must(t, writeVisitor(t.Context(), st, busy, "last"))

	values, err := st.Values(t.Context(), store.ValueQuery{Holder: store.Holder{Visitor: busy}})
	must(t, err)
	if _, written := values["cancelled"]; written || len(values) != 2 {
		t.Errorf("the visitor has the values %v", values)
	}
}

func TestAQueueThatStandsStillTimesOutAsAWhole(t *testing.T) {
	const writes = 100

	t.Parallel()
	d, proxy := proxied(t, databases.StartPostgres(t))
	db := d.Open(t)
	must(t, writeVisitor(t.Context(), d.StoreOn(t, db, defaults), store.Visitor{1}, "first"))
	defer lockVisitors(t, db)()

	st := d.Unmigrated(t, db, sqlstore.Options{Timeout: time.Second})

	var begun atomic.Int32
	proxy.Intercept(func(request []byte) string {
		if strings.Contains(string(request), "BEGIN") {
			begun.Add(1)
		}
		return ""
	})

	testapp.InParallel(writes, func(int) {
		wantMention(t, writeVisitor(t.Context(), st, store.Visitor{1}, "late"), "Options.Timeout")
	})

	// If each write got a timeout of its own with its turn, each would begin a transaction.
	if n := begun.Load(); n > writes/2 {
		t.Errorf("%d of %d writes began a transaction", n, writes)
	}
}
