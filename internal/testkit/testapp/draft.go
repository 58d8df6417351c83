package testapp

import (
	"io"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/store"
)

// WithDraft serves a form with the fields title and tag on every page below /form/. Its GET answers
// with the draft, URL-encoded, or "none". Its POST needs aal2, and answers with the title.
func (a *App) WithDraft() *App {
	d := draft.New(a.Manager, "note", "title", "tag")
	a.Mux.HandleFunc("GET /form/", func(w http.ResponseWriter, r *http.Request) {
		switch fields, err := d.Take(w, r); {
		case err != nil:
			answer(w, r, fields, err)
		case fields == nil:
			_, _ = io.WriteString(w, "none")
		default:
			_, _ = io.WriteString(w, fields.Encode())
		}
	})
	a.Mux.Handle("/form/", d.Require(middleware.Policy{AAL: store.AAL2})(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, r.PostFormValue("title"))
	})))
	return a
}

// PostForm sends a URL-encoded form from a page below /form/, as a browser would.
func (a *App) PostForm(page, form string, headers ...string) Response {
	a.t.Helper()
	return a.Do("POST /form/save "+form, append(headers, Form, Navigation, "Referer: "+a.URL+page)...)
}

// WantDraft loads a page below /form/, and fails the test unless its draft is as given.
func (a *App) WantDraft(page, want string, headers ...string) Response {
	a.t.Helper()
	res := a.Do("GET "+page, append(headers, Navigation)...).Want(http.StatusOK)
	if res.Body != want {
		a.t.Errorf("%s has the draft %.80q, want %.80q", page, res.Body, want)
	}
	return res
}
