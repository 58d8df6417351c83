// Package databases opens PostgreSQL, MySQL and SQLite databases for tests, as people do: with a
// default pool and no pragmas.
package databases

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib" // registers "pgx"
	_ "github.com/mattn/go-sqlite3"    // registers "sqlite3"
	_ "modernc.org/sqlite"             // registers "sqlite"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

var must = testapp.Must

// Database is what [sql.Open] needs.
type Database struct{ Driver, Source string }

// Kinds returns a way to make an empty database for each driver.
func Kinds(t testing.TB) map[string]func(testing.TB) Database {
	return map[string]func(testing.TB) Database{
		"pgx": StartPostgres(t).NewDatabase, "mysql": StartMySQL(t).NewDatabase, "modernc": SQLite("sqlite"), "mattn": SQLite("sqlite3"),
	}
}

// SQLite returns a way to make an empty file for a driver.
func SQLite(driver string) func(testing.TB) Database {
	return func(t testing.TB) Database { return Database{driver, filepath.Join(t.TempDir(), "sessions.db")} }
}

// Open returns a new pool that closes with the test.
func (d Database) Open(t testing.TB) *sql.DB {
	t.Helper()
	db, err := sql.Open(d.Driver, d.Source)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// Dialect returns the driver's.
func (d Database) Dialect() sqlstore.Dialect {
	return map[string]sqlstore.Dialect{"pgx": sqlstore.Postgres, "mysql": sqlstore.MySQL, "sqlite": sqlstore.SQLite, "sqlite3": sqlstore.SQLite}[d.Driver]
}

// Mark returns the placeholder for a statement's nth argument, counted from 1.
func (d Database) Mark(n int) string {
	if d.Driver == "mysql" {
		return "?"
	}
	return fmt.Sprint("$", n)
}

func (d Database) exec(statement string) error {
	db, err := sql.Open(d.Driver, d.Source)
	if err != nil {
		return err
	}
	defer db.Close()
	_, err = db.Exec(statement)
	return err
}

// Unmigrated returns a store on db that closes with the test.
func (d Database) Unmigrated(t testing.TB, db *sql.DB, opts sqlstore.Options) *sqlstore.Store {
	t.Helper()
	st, err := sqlstore.New(db, d.Dialect(), opts)
	must(t, err)
	t.Cleanup(func() { _ = st.Close() })
	return st
}

// Store returns a migrated store with a pool of its own.
func (d Database) Store(t testing.TB, opts sqlstore.Options) *sqlstore.Store {
	t.Helper()
	return d.StoreOn(t, d.Open(t), opts)
}

// StoreOn returns a migrated store on db.
func (d Database) StoreOn(t testing.TB, db *sql.DB, opts sqlstore.Options) *sqlstore.Store {
	t.Helper()
	st := d.Unmigrated(t, db, opts)
	must(t, st.Migrate(t.Context()))
	return st
}
