// Command app is a small application written against release 1. It has the routes of
// package testapp, Ory's endpoints, POST /update and GET /hits. It prints its URL, and
// ends when its standard input does.
package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// A later release's file may set these.
var (
	configure = func(*middleware.Config) {}
	addRoutes = func(*middleware.Manager, *http.ServeMux) {}
)

func main() {
	var cfg middleware.Config
	addr, secret := flag.String("redis", "", ""), flag.String("secret", "", "")
	flag.DurationVar(&cfg.IdleTimeout, "idle", 0, "")
	flag.IntVar(&cfg.MaxSessions, "max-sessions", 0, "")
	flag.Parse()

	st, err := redisstore.New(redis.NewClient(&redis.Options{Addr: *addr}), redisstore.Options{Timeout: 5 * time.Second})
	check(err)
	cfg.Store, cfg.Secrets = st, []string{*secret}
	configure(&cfg)
	m, err := middleware.New(cfg)
	check(err)
	mux := routes(m)
	addRoutes(m, mux)
	mux.HandleFunc("/hits", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, st.Stats().Hits) })

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	fmt.Printf("http://%s\n", listener.Addr())
	go func() { check(http.Serve(listener, m.Load(mux))) }()
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func routes(m *middleware.Manager) *http.ServeMux {
	mux := http.NewServeMux()
	show := func(part func(*store.Session) string) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if s, ok := middleware.SessionFrom(r.Context()); ok {
				fmt.Fprint(w, part(s))
			}
		})
	}
	who := show(func(s *store.Session) string { return s.Identity.ID })
	mux.Handle("/active", m.RequireActive(who))
	mux.Handle("/aal2", m.RequireAAL(store.AAL2)(who))
	mux.Handle("/traits", show(func(s *store.Session) string { return string(s.Identity.Traits) }))

	call := func(path string, fn func(http.ResponseWriter, *http.Request, store.Identity, store.Method) (middleware.Grant, error)) {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			id := store.Identity{ID: r.FormValue("id"), Traits: []byte(`{"v":0}`)}
			grant, err := fn(w, r, id, store.Method{Name: cmp.Or(r.FormValue("method"), "password")})
			if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
				refusal.ServeHTTP(w, r)
			} else if err != nil {
				http.Error(w, err.Error(), http.StatusBadRequest)
			} else {
				_ = json.NewEncoder(w).Encode(grant)
			}
		})
	}
	call("/login", m.Login)
	call("/token", func(_ http.ResponseWriter, r *http.Request, id store.Identity, method store.Method) (middleware.Grant, error) {
		return m.LoginToken(r, id, method)
	})
	call("/reauth", func(w http.ResponseWriter, r *http.Request, id store.Identity, method store.Method) (middleware.Grant, error) {
		return m.Reauthenticate(w, r, id.ID, method)
	})
	call("/logout", func(w http.ResponseWriter, r *http.Request, _ store.Identity, _ store.Method) (middleware.Grant, error) {
		return middleware.Grant{}, m.Logout(w, r)
	})
	call("/update", func(_ http.ResponseWriter, r *http.Request, id store.Identity, _ store.Method) (middleware.Grant, error) {
		id.Traits = []byte(`{"v":1}`)
		return middleware.Grant{}, m.UpdateIdentity(r.Context(), id)
	})
	mux.Handle("/", oryapi.Public(m, oryapi.Options{}))
	mux.Handle("/admin/", oryapi.Admin(m, func(*http.Request) bool { return true }))
	return mux
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
