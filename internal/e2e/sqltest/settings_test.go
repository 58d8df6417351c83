package sqltest

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

// sessionSettings describes the settings of the only connection in db.
func sessionSettings(t *testing.T, db *sql.DB) string {
	t.Helper()

	const selectSettings = "SELECT CONCAT_WS(' ', @@sql_select_limit, @@max_join_size, @@sql_big_selects, " +
		"@@sql_safe_updates, @@sql_mode, @@wait_timeout, @@autocommit) LIMIT 1"

	var settings string
	must(t, db.QueryRow(selectSettings).Scan(&settings))
	return settings
}

// useEveryStatement fails the test unless sessions, values and streams work for several sessions.
func useEveryStatement(t *testing.T, a, other *testapp.App) {
	const sessions = 5

	var users []testapp.User
	var streams []<-chan string
	for i := range sessions {
		u := a.Reauth(a.TokenUser("alice"), "totp")
		a.Do(fmt.Sprint("POST /set ", i), u.Auth).Want(200)
		a.WantValue(u.Auth, fmt.Sprint(i))

		users = append(users, u)
		streams = append(streams, a.Stream(u))
	}

	listed, err := a.Sessions(t.Context(), "alice")
	must(t, err)
	if len(listed) != sessions {
		t.Errorf("%d of %d sessions are listed", len(listed), sessions)
	}

	must(t, other.Revoke(t.Context(), users[0].ID))
	wantRevoked(t, streams[0])

	revoked, err := a.RevokeAll(t.Context(), "alice")
	must(t, err)
	if revoked != sessions-1 {
		t.Errorf("RevokeAll ended %d of %d sessions", revoked, sessions-1)
	}

	for _, u := range users {
		a.Do("GET /active", u.Auth).Want(401)
	}
}

func TestMySQLSettingsAreOverriddenAndLeftAsTheyWere(t *testing.T) {
	t.Parallel()
	server := databases.StartMySQL(t)

	for _, setting := range []string{
		"sql_select_limit=2",
		"sql_select_limit=0",
		"max_join_size=1",
		"sql_safe_updates=1",
	} {
		t.Run(setting+" in the DSN", func(t *testing.T) {
			d := server.NewDatabase(t)
			other := app(t, d, unhurried)

			d.Source += "?interpolateParams=true&" + setting
			useEveryStatement(t, app(t, d, unhurried), other)
		})

		t.Run(setting+" after Migrate", func(t *testing.T) {
			d := server.NewDatabase(t)
			db := d.Open(t)
			db.SetMaxOpenConns(1)
			a := appOn(t, d, db, unhurried)

			mustExec(t, db, "SET SESSION "+setting)
			before := sessionSettings(t, db)

			useEveryStatement(t, a, app(t, d, unhurried))
			if after := sessionSettings(t, db); after != before {
				t.Errorf("the connection's settings were %q, and are now %q", before, after)
			}
		})
	}
}

func TestUnsafeMySQLSettingsAreNamed(t *testing.T) {
	t.Parallel()
	server := databases.StartMySQL(t, "log-bin=binlog", "server-id=1")

	for name, statement := range map[string]string{
		"binlog_format":    "SET SESSION binlog_format = 'STATEMENT'",
		"READ UNCOMMITTED": "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
	} {
		t.Run(name, func(t *testing.T) {
			d := server.NewDatabase(t)
			db := d.Open(t)
			db.SetMaxOpenConns(1)

			mustExec(t, db, statement)
			wantMention(t, d.Unmigrated(t, db, defaults).Migrate(t.Context()), name)

			// The same setting is noticed if it comes after Migrate.
			db = d.Open(t)
			db.SetMaxOpenConns(1)
			st := d.StoreOn(t, db, defaults)
			a := testapp.New(t, middleware.Config{Store: st})
			u := a.TokenUser("alice")

			mustExec(t, db, statement)
			a.Do("GET /active", u.Auth).Want(503)
			wantMention(t, logIn(a, "alice"), name)
			wantMention(t, st.Migrate(t.Context()), name)
		})
	}

	t.Run("a table without transactions", func(t *testing.T) {
		d := server.NewDatabase(t)
		db := d.Open(t)
		st := d.StoreOn(t, db, defaults)

		mustExec(t, db, "ALTER TABLE sessiongate_values ENGINE=MyISAM")
		wantMention(t, st.Migrate(t.Context()), "MyISAM")
	})
}

func TestGroupReplicationNeedsConsistentReads(t *testing.T) {
	t.Parallel()
	d := databases.StartMySQL(t).NewDatabase(t)
	db := d.Open(t)

	if _, err := db.Exec("INSTALL PLUGIN group_replication SONAME 'group_replication.so'"); err != nil {
		t.Skipf("only MySQL has Group Replication: %v", err)
	}
	d.Store(t, defaults)

	mustExec(t, db, "SET GLOBAL group_replication_single_primary_mode = OFF")
	wantMention(t, d.Unmigrated(t, db, defaults).Migrate(t.Context()), "group_replication_consistency")

	d.Source += "?group_replication_consistency=%27BEFORE%27"
	a := app(t, d, defaults)
	a.Do("GET /active", a.TokenUser("alice").Auth).Want(200)
}
