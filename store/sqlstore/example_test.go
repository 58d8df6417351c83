package sqlstore_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"net/http"
	"os"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// This example keeps sessions in PostgreSQL. To run it, also import a driver:
//
//	import _ "github.com/jackc/pgx/v5/stdlib"
func Example() {
	db, err := sql.Open("pgx", os.Getenv("DATABASE_URL"))
	if err != nil {
		log.Print(err)
		return
	}
	defer db.Close()

	// With the default of two idle connections, parallel requests would keep opening new ones.
	db.SetMaxIdleConns(32)

	st, err := sqlstore.New(db, sqlstore.Postgres, sqlstore.Options{})
	if err != nil {
		log.Print(err)
		return
	}
	defer st.Close()

	// Every instance can call Migrate each time it starts.
	if err := st.Migrate(context.Background()); err != nil {
		log.Print(err)
		return
	}

	sessions, err := middleware.New(middleware.Config{
		Store:   st,
		Secrets: []string{os.Getenv("SESSION_SECRET")},
	})
	if err != nil {
		log.Print(err)
		return
	}

	hello := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, _ := middleware.IdentityID(r.Context())
		fmt.Fprintln(w, "Hello,", id)
	})

	mux := http.NewServeMux()
	mux.Handle("GET /hello", sessions.RequireActive(hello))
	log.Print(http.ListenAndServe("127.0.0.1:8080", mux))
}
