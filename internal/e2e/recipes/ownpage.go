package recipes

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// OwnPage serves Config.LoginURL, behind Load.
type OwnPage struct {
	Sessions *middleware.Manager
	// Yours: the form for intent.Ask, and a check of it that limits guesses. A code is intent.Session's.
	Show   func(http.ResponseWriter, middleware.Intent, error)
	Verify func(*http.Request, middleware.Intent) (store.Identity, store.Method, error)
}

func (p OwnPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	intent, err := p.Sessions.LoginIntent(r)
	if err == nil && r.Method == http.MethodPost { // even if nothing is asked: the form may name another user
		err = p.complete(w, r, intent)
	}
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		refusal.ServeHTTP(w, r)
	} else if err != nil || (r.Method != http.MethodPost && intent.Ask != store.AAL0) {
		p.Show(w, intent, err)
	} else {
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
	}
}

func (p OwnPage) complete(w http.ResponseWriter, r *http.Request, intent middleware.Intent) error {
	id, method, err := p.Verify(r, intent)
	if err == nil && intent.Session != nil && intent.Session.Identity.ID == id.ID {
		_, err = p.Sessions.Reauthenticate(w, r, id.ID, method)
	} else if err == nil {
		_, err = p.Sessions.Login(w, r, id, method)
	}
	return err
}
