package sqltest

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

var newFixture = flag.String("new-fixture", "", "write today's schema and rows to this file, which must not exist")

// fixture is what a release stored and handed out. Credentials are header lines.
type fixture struct {
	Migrations                      map[sqlstore.Dialect][]string
	Rows                            map[string][][]cell // by table
	Live, Retired, Revoked, Visitor string
	Session                         json.RawMessage // Live's
}

type cell struct {
	Number *int64 `json:",omitempty"`
	Flag   *bool  `json:",omitempty"`
	Bytes  []byte `json:",omitempty"`
}

func (c cell) Value() (driver.Value, error) {
	switch {
	case c.Number != nil:
		return *c.Number, nil
	case c.Flag != nil:
		return *c.Flag, nil
	case c.Bytes != nil:
		return c.Bytes, nil
	}
	return nil, nil
}

func (c *cell) Scan(value any) error {
	switch v := value.(type) {
	case int64:
		c.Number = &v
	case bool:
		c.Flag = &v
	case []byte:
		c.Bytes = bytes.Clone(v)
	}
	return nil
}

// readFixture adds the migrations of a dialect that is younger than the version.
func readFixture(t *testing.T, version int) (f fixture) {
	files, err := filepath.Glob(fmt.Sprintf("testdata/schema-v%d[.\\-]*", version))
	must(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		must(t, err)
		must(t, json.Unmarshal(text, &f))
	}
	return f
}

func dump(t *testing.T, db *sql.DB) map[string][][]cell {
	all := map[string][][]cell{}
	for _, table := range []string{"sessions", "retired_tokens", "visitors", "values"} {
		rows, err := db.Query("SELECT * FROM sessiongate_" + table)
		must(t, err)
		for columns, _ := rows.Columns(); rows.Next(); {
			row, targets := make([]cell, len(columns)), make([]any, len(columns))
			for i := range row {
				targets[i] = &row[i]
			}
			must(t, rows.Scan(targets...))
			all[table] = append(all[table], row)
		}
	}
	return all
}

func insert(t *testing.T, d databases.Database, all map[string][][]cell) {
	db := d.Open(t)
	for table, rows := range all {
		for _, row := range rows {
			args, marks := make([]any, len(row)), make([]string, len(row))
			for i, c := range row {
				args[i], marks[i] = c, d.Mark(i+1)
			}
			mustExec(t, db, "INSERT INTO sessiongate_"+table+" VALUES ("+strings.Join(marks, ", ")+")", args...)
		}
	}
}

func whoami(a *testapp.App, auth string) string {
	a.Mux.Handle("/sessions/", oryapi.Public(a.Manager, oryapi.Options{}))
	return a.Do("GET /sessions/whoami", auth).Want(200).Body
}

func TestSchemaVersion1Opens(t *testing.T) {
	onEachDriver(t, func(t *testing.T, newDatabase func(testing.TB) databases.Database) {
		d, f := newDatabase(t), readFixture(t, 1)
		db, released := d.Open(t), f.Migrations[d.Dialect()]
		for _, statement := range released {
			mustExec(t, db, statement)
		}
		insert(t, d, f.Rows)
		st := d.Store(t, defaults)
		if today := st.Migrations(); len(today) < len(released) || !slices.Equal(today[:len(released)], released) {
			t.Error("a released migration has changed")
		}
		a := testapp.New(t, middleware.Config{Store: st}).WithValues()
		testapp.WantSameJSON(t, whoami(a, f.Live), string(f.Session))
		a.WantValue(f.Live, "a session's")
		a.WantValue(f.Visitor, "a visitor's")
		a.Do("GET /active", f.Revoked).Want(401)
		a.Do("GET /active", f.Retired).Want(401)
		a.Do("POST /logout", f.Retired).Want(200)
		a.Do("GET /active", f.Live).Want(401)
	})
}

// Run with -new-fixture once for each schema version. A fixture never changes after that.
func TestTodaysSchemaHasAFixture(t *testing.T) {
	d := databases.StartPostgres(t).NewDatabase(t)
	db, st, file := d.Open(t), d.Store(t, defaults), databases.SQLite("sqlite")(t)
	a := testapp.New(t, middleware.Config{Store: st, Lifespan: 99 * 365 * 24 * time.Hour}).WithValues()
	retired, revoked := a.CookieUser("alice"), a.TokenUser("alice")
	must(t, a.Revoke(t.Context(), revoked.ID))
	f := fixture{
		Migrations: map[sqlstore.Dialect][]string{
			sqlstore.Postgres: st.Migrations(), sqlstore.SQLite: file.Store(t, defaults).Migrations(),
			sqlstore.MySQL: databases.Database{Driver: "mysql"}.Unmigrated(t, db, defaults).Migrations(),
		},
		Live: a.Reauth(retired, "totp").Auth, Retired: retired.Auth, Revoked: revoked.Auth, Visitor: a.Do("POST /set a visitor's").Keep(""),
	}
	a.Do("POST /set a session's", f.Live).Want(200)
	f.Session = json.RawMessage(whoami(a, f.Live))
	f.Rows = dump(t, db)
	if *newFixture != "" {
		testapp.WriteFixture(t, *newFixture, f)
	}
	var version int
	must(t, db.QueryRow("SELECT MAX(version) FROM sessiongate_schema").Scan(&version))
	if !reflect.DeepEqual(readFixture(t, version).Migrations, f.Migrations) {
		t.Error("the migrations have changed without a new version")
	}
}
