// This file adds what release 2 brought to the application of release 1: an SQL store, and the
// routes of testapp's WithValues.
package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"flag"
	"io"
	"net/http"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

var postgres = flag.String("postgres", "", "")

func init() { configure, addRoutes = useSQL, addValues }

func useSQL(cfg *middleware.Config) {
	if *postgres == "" {
		return
	}
	db, err := sql.Open("pgx", *postgres)
	check(err)
	st, err := sqlstore.New(db, sqlstore.Postgres, sqlstore.Options{})
	check(err)
	check(st.Migrate(context.Background()))
	cfg.Store = st
}

func addValues(m *middleware.Manager, mux *http.ServeMux) {
	value := middleware.NewValue[string](m, "v")
	handle := func(path string, call func(http.ResponseWriter, *http.Request) (any, error)) {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if result, err := call(w, r); err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
			} else {
				_ = json.NewEncoder(w).Encode(result)
			}
		})
	}
	handle("/get", func(_ http.ResponseWriter, r *http.Request) (any, error) {
		text, ok, err := value.Get(r)
		if !ok {
			text = "none"
		}
		return text, err
	})
	handle("/append", func(w http.ResponseWriter, r *http.Request) (any, error) {
		body, _ := io.ReadAll(r.Body)
		return "", value.Update(w, r, func(text *string) error { *text += string(body); return nil })
	})
	handle("/flash", func(w http.ResponseWriter, r *http.Request) (any, error) {
		return "", m.AddFlash(w, r, middleware.Flash{Kind: "info", Text: r.FormValue("text")})
	})
	handle("/flashes", func(w http.ResponseWriter, r *http.Request) (any, error) { return m.Flashes(w, r), nil })
	mux.HandleFunc("/expect", m.ExpectReauthentication)
}
