package recipes

import (
	"errors"
	"log/slog"
	"net/http"
	"net/url"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// OwnPage is a login page. Serve it at Config.LoginURL, behind Load.
type OwnPage struct {
	Sessions *middleware.Manager

	// Show writes your form for the level in intent.Ask, with the message if there is one.
	Show func(w http.ResponseWriter, intent middleware.Intent, message string)

	// Verify checks the form that was posted, and must limit guesses. It must check a code against
	// the user of intent.Session, which is nil if nobody is signed in. To tell the user what was wrong,
	// it returns a login.Problem.
	Verify func(r *http.Request, intent middleware.Intent) (store.Identity, store.Method, error)
}

func (p OwnPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	intent, err := p.Sessions.LoginIntent(r)
	if err != nil {
		p.showError(w, r, intent, err)
		return
	}

	switch {
	case r.Method == http.MethodPost:
		// A form is checked even if nothing needs to be asked, because it may name another user.
		grant, err := p.signIn(w, r, intent)
		if err != nil {
			p.showError(w, r, intent, err)
			return
		}

		// The user has a second factor, so this page is shown again and asks for it.
		if grant.Pending {
			w.Header().Set("Location", "?return_to="+url.QueryEscape(intent.ReturnTo))
			w.WriteHeader(http.StatusSeeOther)
			return
		}
	case intent.Ask != store.AAL0:
		p.Show(w, intent, "")
		return
	}

	http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
}

// signIn checks the form. It reauthenticates the request's session if that belongs to the same
// user, and otherwise starts a new session.
func (p OwnPage) signIn(w http.ResponseWriter, r *http.Request, intent middleware.Intent) (middleware.Grant, error) {
	id, method, err := p.Verify(r, intent)
	if err != nil {
		return middleware.Grant{}, err
	}

	if intent.Session != nil && intent.Session.Identity.ID == id.ID {
		return p.Sessions.Reauthenticate(w, r, id.ID, method)
	}

	// Login accepts any method, so a second factor would otherwise sign a user in without a password.
	switch method.Name {
	case store.MethodTOTP, store.MethodLookupSecret, store.MethodWebAuthn:
		return middleware.Grant{}, login.Problem("Enter your password first.")
	}

	return p.Sessions.Login(w, r, id, method)
}

// showError lets a refusal write its own response, and shows a Problem on the form. It only logs any
// other error, which may describe your database or network.
func (p OwnPage) showError(w http.ResponseWriter, r *http.Request, intent middleware.Intent, err error) {
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		refusal.ServeHTTP(w, r)
		return
	}
	if problem, ok := errors.AsType[login.Problem](err); ok {
		p.Show(w, intent, string(problem))
		return
	}

	slog.ErrorContext(r.Context(), "a sign-in failed", "error", err)
	p.Show(w, intent, "Something went wrong. Try again in a moment.")
}
