package memstore_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func ExampleNew() {
	sessions, err := middleware.New(middleware.Config{
		Store:   memstore.New(),
		Secrets: []string{"32 or more random bytes, kept out of the source"},
	})
	if err != nil {
		log.Fatal(err)
	}

	// Sign a user in, as the login handler of an API would.
	r := httptest.NewRequest("POST", "/", nil)
	_, err = sessions.LoginToken(r, store.Identity{ID: "user-1"}, store.Method{Name: store.MethodPassword})
	if err != nil {
		log.Fatal(err)
	}

	// The store holds one session of that user.
	fmt.Println(sessions.RevokeAll(context.Background(), "user-1"))
	// Output: 1 <nil>
}
