package bench

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alexedwards/scs/postgresstore"
	"github.com/alexedwards/scs/v2"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

func onSQL(b *testing.B, d databases.Database) *middleware.Manager {
	return sessiontest.NewManager(b, middleware.Config{Store: d.Store(b, sqlstore.Options{}), IdleTimeout: 10 * time.Hour})
}

func mustExec(b *testing.B, db *sql.DB, statement string, args ...any) {
	_, err := db.Exec(statement, args...)
	must(b, err)
}

// BenchmarkSQLRequest gives requests and bare queries a context that can be cancelled, as a server does.
func BenchmarkSQLRequest(b *testing.B) {
	_, text := sample(b)
	var contenders []*contender
	kinds := databases.Kinds(b)
	for _, name := range slices.Sorted(maps.Keys(kinds)) {
		d := kinds[name](b)
		m, db := onSQL(b, d), d.Open(b)
		requests := signedIn(b, m, true)
		for i, r := range requests {
			requests[i] = r.WithContext(b.Context())
		}
		create := "CREATE TABLE sessions (token TEXT PRIMARY KEY, data BYTEA NOT NULL, expiry TIMESTAMPTZ NOT NULL)" // scs's
		if name == "mysql" {
			create = "CREATE TABLE sessions (token CHAR(43) PRIMARY KEY, data BLOB NOT NULL, expiry TIMESTAMP(6) NOT NULL)"
		}
		mustExec(b, db, create)
		for i := range sessionCount {
			mustExec(b, db, "INSERT INTO sessions VALUES ("+d.Mark(1)+", "+d.Mark(2)+", "+d.Mark(3)+")", fmt.Sprintf("%043d", i), text, time.Now())
		}
		query := "SELECT data FROM sessions WHERE token = " + d.Mark(1)
		bare := func() func(int) {
			return func(i int) {
				var data []byte
				must(b, db.QueryRowContext(b.Context(), query, fmt.Sprintf("%043d", i%sessionCount)).Scan(&data))
			}
		}
		ours := serving(b, gated(m, succeed), requests, http.StatusNoContent)
		contenders = append(contenders, &contender{name: name + ", bare SELECT", newStep: bare}, &contender{name: name + ", gated", newStep: ours, against: name + ", bare SELECT"})
		if name == "pgx" {
			peer := scs.New()
			peer.Store = postgresstore.NewWithCleanupInterval(db, 0)
			handler, cookies := gatedBySCS(peer, text)
			contenders = append(contenders, &contender{name: "pgx, scs", newStep: serving(b, handler, cookies, http.StatusNoContent), against: "pgx, gated"})
		}
	}
	compare(b, contenders...)
}

// BenchmarkSQLScale needs a few GB of disk.
func BenchmarkSQLScale(b *testing.B) {
	var contenders []*contender
	kinds := databases.Kinds(b)
	for _, name := range []string{"pgx", "mysql", "mattn"} {
		small, large := kinds[name](b), kinds[name](b)
		few, many, db := onSQL(b, small), onSQL(b, large), large.Open(b)
		crowded := login(b, many, store.Identity{ID: "crowded"})
		random := map[string]string{"pgx": "uuid_send(gen_random_uuid())", "mysql": "UNHEX(MD5(UUID()))", "mattn": "randomblob(16)"}[name]
		// Copies of one row, the first 10,000 of them on its identity.
		mustExec(b, db, strings.ReplaceAll(`INSERT INTO sessiongate_sessions WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000)
			SELECT RANDOM, RANDOM, CASE WHEN n.i <= 10 THEN owner ELSE RANDOM END, active, revision, keep_until, 0, session_data, identity_data
			FROM n, n again, (SELECT * FROM sessiongate_sessions LIMIT 1) one`, "RANDOM", random))
		loading := func(m *middleware.Manager, requests ...*http.Request) func() func(int) {
			return serving(b, m.RequireActive(succeed), requests, http.StatusNoContent)
		}
		loggingIn := func(m *middleware.Manager, id func() string) func() func(int) {
			return func() func(int) { return func(int) { login(b, m, store.Identity{ID: id()}) } }
		}
		contenders = append(contenders,
			&contender{name: name + ", load", newStep: loading(few, signedIn(b, few, true)...)},
			&contender{name: name + ", load of a million", newStep: loading(many, signedIn(b, many, true)...), against: name + ", load"},
			&contender{name: name + ", load, crowded", newStep: loading(many, withHeader("X-Session-Token", crowded.Token)), against: name + ", load"},
			&contender{name: name + ", login", newStep: loggingIn(few, rand.Text)},
			&contender{name: name + ", login past a million", newStep: loggingIn(many, rand.Text), against: name + ", login"},
			&contender{name: name + ", login, crowded", newStep: loggingIn(many, func() string { return "crowded" }), against: name + ", login"},
		)
	}
	compare(b, contenders...)
}

func BenchmarkSQLWatchers(b *testing.B) {
	server := databases.StartPostgres(b)
	d, proxy := server.NewDatabase(b), redistest.NewProxy(b, server.Addr)
	writer := onSQL(b, d)
	d.Source = strings.Replace(d.Source, server.Addr, proxy.Addr, 1)
	watchMany(b, onSQL(b, d), writer, proxy.Requests)
}
