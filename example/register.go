package main

import (
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

func (a *app) registerPage(w http.ResponseWriter, r *http.Request) error {
	return a.render(w, r, "register", "", nil)
}

func (a *app) register(w http.ResponseWriter, r *http.Request) error {
	// Login would refuse another site's form too, but only once the account had been made.
	if err := new(http.CrossOriginProtection).Check(r); err != nil {
		return mistake{http.StatusForbidden, "The request came from another site."}
	}
	email := r.PostFormValue("identifier")
	acct, err := a.accounts.create(r.Context(), submissionOf(r), email, r.PostFormValue("password"))
	if err != nil {
		return a.render(w, r, "register", email, err)
	}
	if id, _ := middleware.IdentityID(r.Context()); id == acct.ID {
		return redirect(w, r, "/account") // the first copy of a double click has signed in
	}
	if _, err := a.sessions.Login(w, r, acct.identity(), store.Method{Name: store.MethodPassword}); err != nil {
		return err
	}
	return redirect(w, r, "/account")
}

func (a *app) logout(w http.ResponseWriter, r *http.Request) error {
	if err := a.sessions.Logout(w, r); err != nil {
		return err
	}
	return a.done(w, r, "/", "You have logged out.")
}
