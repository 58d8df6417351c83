package main

import (
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

func (a *app) registerPage(w http.ResponseWriter, r *http.Request) error {
	return a.render(w, r, "register", "", nil)
}

// register creates an account, signs its user in, and sends them on to the page that they wanted.
func (a *app) register(w http.ResponseWriter, r *http.Request) error {
	// Login would also refuse a form from another site, but only after the account had been created.
	if err := http.NewCrossOriginProtection().Check(r); err != nil {
		return newUserError(http.StatusForbidden, "The request came from another site.")
	}

	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	email := r.PostFormValue("identifier")
	password := r.PostFormValue("password")
	acct, err := a.accounts.create(r.Context(), submissionOf(r), email, password)
	if err != nil {
		return a.render(w, r, "register", email, err)
	}

	// The first request of a double click may have signed the user in already.
	currentID, _ := middleware.IdentityID(r.Context())
	if currentID == acct.ID {
		return redirect(w, r, next)
	}

	method := store.Method{Name: store.MethodPassword}
	if _, err := a.sessions.Login(w, r, acct.identity(), method); err != nil {
		return err
	}

	// A browser is known for an exact spelling, and the user may sign in with either of these.
	a.markKnown(w, r, acct.Email, acct.ID)
	a.markKnown(w, r, email, acct.ID)
	return redirect(w, r, next)
}

func (a *app) logout(w http.ResponseWriter, r *http.Request) error {
	if err := a.sessions.Logout(w, r); err != nil {
		return err
	}
	return a.confirm(w, r, "/", "You have logged out.")
}
