package sqltest

import (
	"database/sql"
	"errors"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

func wantMention(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("error %v should mention %q", err, cause)
	}
}

func TestNewNamesBadSettings(t *testing.T) {
	db := databases.SQLite("sqlite")(t).Open(t)
	for cause, all := range map[string][]sqlstore.Options{
		"Prefix":  {{Prefix: "a;b"}, {Prefix: "1a"}, {Prefix: "a.b"}, {Prefix: "SQLite_"}, {Prefix: "a\n"}, {Prefix: strings.Repeat("a", 33)}},
		"Timeout": {{Timeout: -1}},
	} {
		for _, opts := range all {
			_, err := sqlstore.New(db, sqlstore.SQLite, opts)
			wantMention(t, err, cause)
		}
	}
	_, err := sqlstore.New(db, 0, defaults)
	wantMention(t, err, "Dialect")
	_, err = sqlstore.New(nil, sqlstore.SQLite, defaults)
	wantMention(t, err, "nil")
}

func TestMigrate(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d, ctx, opts := newDatabase(t), t.Context(), sqlstore.Options{Prefix: strings.Repeat("p", 32)}
		fresh := func() *sqlstore.Store { return d.Unmigrated(t, d.Open(t), opts) }
		early, anyone := fresh(), store.Query{ID: uuid.New()}
		_, err := early.Find(ctx, anyone)
		wantMention(t, err, "Migrate")
		testapp.InParallel(8, func(int) {
			st := fresh()
			if err := errors.Join(st.Migrate(ctx), st.Migrate(ctx)); err != nil {
				t.Error(err)
			}
			a := testapp.New(t, middleware.Config{Store: st, MaxSessions: 3})
			a.TokenUser("alice")
		})
		_, err = early.Find(ctx, anyone)
		testapp.WantError(t, err, store.ErrNotFound)

		_, err = d.Open(t).Exec("INSERT INTO " + opts.Prefix + "schema (version) VALUES (99)")
		must(t, err)
		_, err = fresh().Find(ctx, anyone)
		wantMention(t, err, "newer")
		wantMention(t, fresh().Migrate(ctx), "newer")

		must(t, early.Close())
		_, err = early.Find(ctx, anyone)
		wantMention(t, err, "closed")
	})
}

func count(t *testing.T, db *sql.DB, table string) (n int) {
	t.Helper()
	must(t, db.QueryRow("SELECT COUNT(*) FROM sessiongate_"+table).Scan(&n))
	return n
}

func TestExpiredRowsArePrunedInBoundedSteps(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d := newDatabase(t)
		synctest.Test(t, func(t *testing.T) {
			a, db := testapp.NewInBubble(t, middleware.Config{Store: d.Store(t, defaults), Lifespan: time.Hour}).WithValues(), d.Open(t)
			for range 120 {
				a.TokenUser("alice")
			}
			a.Do("POST /set x", a.Reauth(a.TokenUser("alice"), "totp").Auth).Want(200)
			a.Do("POST /set x").Want(200)
			time.Sleep(time.Hour)
			if a.TokenUser("bob"); count(t, db, "sessions") != 22 {
				t.Errorf("%d sessions are left after one step", count(t, db, "sessions"))
			}
			a.TokenUser("bob")
			for table, want := range map[string]int{"sessions": 2, "retired_tokens": 0, "visitors": 0, "values": 0} {
				if got := count(t, db, table); got != want {
					t.Errorf("%d rows in %s, want %d", got, table, want)
				}
			}
		})
	})
}

func TestAFastClockEndsNobodyElsesSession(t *testing.T) {
	t.Parallel()
	d, cfg := databases.StartPostgres(t).NewDatabase(t), middleware.Config{Lifespan: time.Hour, MaxSessions: 2}
	cfg.Store = d.Store(t, defaults)
	a := testapp.New(t, cfg)
	leaving, staying := a.TokenUser("alice"), a.TokenUser("alice")
	twoHoursOn := time.Now().Add(2 * time.Hour)
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(twoHoursOn))
		cfg.Store = d.Store(t, defaults)
		fast := testapp.NewInBubble(t, cfg)
		must(t, fast.Revoke(t.Context(), leaving.ID))
		fast.TokenUser("alice")
	})
	a.Do("GET /active", leaving.Auth).Want(401)
	a.Do("GET /active", staying.Auth).Want(200)
}

func TestATenantNeverUsesALaterSchemasTables(t *testing.T) {
	t.Parallel()
	shared := databases.StartPostgres(t).NewDatabase(t)
	u := app(t, shared, defaults).TokenUser("alice")
	mustExec(t, shared.Open(t), `CREATE SCHEMA tenant; CREATE SCHEMA "Other, Tenant"`)
	on := func(path string) databases.Database {
		return databases.Database{Driver: "pgx", Source: shared.Source + "&search_path=" + url.PathEscape(path)}
	}
	for _, path := range []string{"tenant,public", `"$user", "Other, Tenant", public`} {
		d := on(path)
		st := d.Unmigrated(t, d.Open(t), defaults)
		_, err := st.Find(t.Context(), store.Query{ID: u.ID})
		wantMention(t, err, "search_path")
		must(t, st.Migrate(t.Context()))
		tenant := testapp.New(t, middleware.Config{Store: st})
		tenant.Do("GET /active", u.Auth).Want(401)
		tenant.Do("GET /active", tenant.TokenUser("alice").Auth).Want(200)
	}
	misspelt := on("tennant,public")
	wantMention(t, misspelt.Unmigrated(t, misspelt.Open(t), defaults).Migrate(t.Context()), `"tennant"`)
	if n := count(t, shared.Open(t), "sessions"); n != 1 {
		t.Errorf("%d sessions in public", n)
	}
}
