package login_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// A gate sends the browser to the login page, and the page sends it back once the password is right.
func Example() {
	sessions, err := middleware.New(middleware.Config{
		Store:   memstore.New(),
		Secrets: []string{rand.Text() + rand.Text()},
	})
	if err != nil {
		log.Fatal(err)
	}

	flow, err := login.New(sessions, login.Options{
		// A real application looks the user up, and compares the password with a stored hash.
		Password: func(_ context.Context, identifier, password string) (store.Identity, error) {
			if identifier != "demo" || password != "open-sesame" {
				return store.Identity{}, login.ErrWrong
			}
			return store.Identity{ID: "user-1"}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.Handle("/self-service/login/browser", flow.Browser())
	mux.Handle("/account", sessions.RequireActive(http.NotFoundHandler()))

	// The rest plays the part of a browser.
	visit := httptest.NewRequest("GET", "/account", nil)
	visit.Header.Set("Accept", "text/html")
	refused := httptest.NewRecorder()
	mux.ServeHTTP(refused, visit)

	loginURL := refused.Header().Get("Location")
	fmt.Println(refused.Code, loginURL)

	page := httptest.NewRecorder()
	mux.ServeHTTP(page, httptest.NewRequest("GET", loginURL, nil))

	for _, password := range []string{"a-guess", "open-sesame"} {
		form := "method=password&identifier=demo&password=" + password
		post := httptest.NewRequest("POST", loginURL, strings.NewReader(form))
		post.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		post.AddCookie(page.Result().Cookies()[0])

		answer := httptest.NewRecorder()
		mux.ServeHTTP(answer, post)
		fmt.Printf("%d %q\n", answer.Code, answer.Header().Get("Location"))
	}

	// Output:
	// 303 /self-service/login/browser?return_to=%2Faccount
	// 422 ""
	// 303 "/account"
}
