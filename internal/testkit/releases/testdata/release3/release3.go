// This file adds what release 3 brought to the application of release 2: the login flow, drafts, and
// MySQL beside the other SQL databases.
//
// The users and the form are those of testapp's Directory and WithDraft. These routes are new too:
//
//	/stream        answers with the cause that ends its Watch
//	/checks        answers with the number of passwords and codes that have been checked
//	/early-writes  answers with the Redis store's Stats.EarlyWrites
package main

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	_ "github.com/go-sql-driver/mysql"
	_ "modernc.org/sqlite"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

var (
	baseURL   = flag.String("base-url", "", "the application's public address")
	sqlDriver = flag.String("sql-driver", "", "pgx, mysql or sqlite, to use that database in place of Redis")
	sqlSource = flag.String("sql-source", "", "the database's data source name")
	checkTime = flag.Duration("check-time", 0, "how long it takes to check a password or a code")
)

var dialects = map[string]sqlstore.Dialect{
	"pgx":    sqlstore.Postgres,
	"mysql":  sqlstore.MySQL,
	"sqlite": sqlstore.SQLite,
}

// The go command passes files to the compiler in the order of their names, so release2.go has already
// set the two hooks.
func init() {
	configureRelease2 := configure
	addRelease2Routes := addRoutes
	var redisStore *redisstore.Store

	configure = func(cfg *middleware.Config) {
		redisStore = cfg.Store.(*redisstore.Store)
		configureRelease2(cfg)

		cfg.BaseURL = *baseURL
		cfg.ClientIP = func(r *http.Request) string { return r.Header.Get("From") }
		if *sqlDriver != "" {
			cfg.Store = openSQLStore()
		}
	}

	addRoutes = func(m *middleware.Manager, mux *http.ServeMux) {
		addRelease2Routes(m, mux)
		addLogin(m, mux)
		addDraft(m, mux)
		addStream(m, mux)

		mux.HandleFunc("/early-writes", func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprint(w, redisStore.Stats().EarlyWrites)
		})
	}
}

func openSQLStore() *sqlstore.Store {
	db, err := sql.Open(*sqlDriver, *sqlSource)
	check(err)

	st, err := sqlstore.New(db, dialects[*sqlDriver], sqlstore.Options{})
	check(err)
	check(st.Migrate(context.Background()))
	return st
}

// A directory has a user for any name but "nobody", whose password is "right". All but "single" have
// both kinds of code, and a code that begins with "ok" works once.
type directory struct {
	checks atomic.Int32
	spent  sync.Map
}

func (d *directory) countCheck() {
	d.checks.Add(1)
	time.Sleep(*checkTime)
}

func (d *directory) password(_ context.Context, name, password string) (store.Identity, error) {
	d.countCheck()

	if password != "right" || name == "nobody" {
		return store.Identity{}, login.ErrWrong
	}
	return store.Identity{ID: strings.ToLower(name)}, nil
}

func (d *directory) account(_ context.Context, id store.Identity) (login.Account, error) {
	account := login.Account{Identifier: id.ID}
	if id.ID != "single" {
		account.Codes = []string{store.MethodTOTP, store.MethodLookupSecret}
	}
	return account, nil
}

func (d *directory) code(_ context.Context, id store.Identity, _, code string) error {
	d.countCheck()

	_, spent := d.spent.LoadOrStore(id.ID+" "+code, true)
	if spent || !strings.HasPrefix(code, "ok") {
		return login.ErrWrong
	}
	return nil
}

func addLogin(m *middleware.Manager, mux *http.ServeMux) {
	users := &directory{}
	flow, err := login.New(m, login.Options{
		Password: users.password,
		Account:  users.account,
		Code:     users.code,
	})
	check(err)

	mux.Handle("/self-service/login/browser", flow.Browser())
	mux.Handle("/self-service/login/api", flow.API())
	mux.Handle("POST /self-service/login", flow.API())
	mux.HandleFunc("/checks", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, users.checks.Load())
	})
}

func addDraft(m *middleware.Manager, mux *http.ServeMux) {
	note := draft.New(m, "note", "title", "tag")

	mux.HandleFunc("GET /form/", func(w http.ResponseWriter, r *http.Request) {
		fields, err := note.Take(w, r)
		switch {
		case err != nil:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		case fields == nil:
			fmt.Fprint(w, "none")
		default:
			fmt.Fprint(w, fields.Encode())
		}
	})

	save := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.PostFormValue("title"))
	})
	mux.Handle("/form/", note.Require(middleware.Policy{AAL: store.AAL2})(save))
}

func addStream(m *middleware.Manager, mux *http.ServeMux) {
	mux.Handle("/stream", m.Watch(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		fmt.Fprint(w, context.Cause(r.Context()))
	})))
}
