package draft_test

import (
	"crypto/rand"
	"html/template"
	"log"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/store/memstore"
)

var keyForm = template.Must(template.New("").Parse(`<form method="post">
	<input name="title" value="{{.Get "title"}}">
	<textarea name="key">{{.Get "key"}}</textarea>
	<button>Add this key</button>
</form>`))

// Adding a key needs sudo mode. If that has run out when the user submits the form, they confirm
// their password and then find the form as they left it.
func Example() {
	sessions, err := middleware.New(middleware.Config{
		Store:   memstore.New(),
		Secrets: []string{rand.Text() + rand.Text()},
	})
	if err != nil {
		log.Fatal(err)
	}

	newKey := draft.New(sessions, "new key", "title", "key")

	showForm := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// The fields are nil if no draft is waiting, and the form is then empty.
		fields, err := newKey.Take(w, r)
		if err != nil {
			http.Error(w, "Try again in a moment.", http.StatusServiceUnavailable)
			return
		}
		if err := keyForm.Execute(w, fields); err != nil {
			log.Print(err)
		}
	})

	addKey := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A real application stores r.PostFormValue("key") here.
		http.Redirect(w, r, "/keys", http.StatusSeeOther)
	})

	sudo := newKey.Require(middleware.Policy{MaxAge: 15 * time.Minute})

	mux := http.NewServeMux()
	mux.Handle("GET /keys/new", sessions.RequireActive(showForm))
	mux.Handle("POST /keys/new", sudo(addKey))
	log.Fatal(http.ListenAndServe("127.0.0.1:8080", mux))
}
