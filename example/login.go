package main

import (
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

type loginView struct {
	middleware.Intent
	Account account // zero without a session
	Typed   string  // the address last tried
}

func (a *app) loginPage(w http.ResponseWriter, r *http.Request) error {
	intent, err := a.sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	return a.askFor(w, r, intent, nil)
}

func (a *app) askFor(w http.ResponseWriter, r *http.Request, intent middleware.Intent, problem error) (err error) {
	if intent.Ask == store.AAL0 {
		return redirect(w, r, intent.ReturnTo)
	}
	view := loginView{Intent: intent, Typed: r.PostFormValue("identifier")}
	if intent.Session != nil {
		if view.Account, err = a.accounts.of(r.Context(), intent.Session.Identity); err != nil {
			return err
		}
	}
	return a.render(w, r, "login", view, problem)
}

func (a *app) loginBrowser(w http.ResponseWriter, r *http.Request) error {
	if err := checkOrigin(r); err != nil {
		return err
	}
	c := credentials{
		Method: r.PostFormValue("method"), Identifier: r.PostFormValue("identifier"), Password: r.PostFormValue("password"),
		TOTPCode: r.PostFormValue("totp_code"), LookupSecret: r.PostFormValue("lookup_secret"),
	}
	intent, err := a.sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	if intent.Session != nil && c.Method == store.MethodPassword {
		signedIn, err := a.accounts.of(r.Context(), intent.Session.Identity)
		if err != nil {
			return err
		}
		if signedIn.Email != normalEmail(c.Identifier) { // someone else has signed in from another tab
			intent.Ask, intent.Session = store.AAL1, nil
		}
	}
	acct, err := a.verify(w, r, intent, c)
	if err != nil {
		return a.askFor(w, r, intent, err)
	}
	if intent.Session == nil {
		_, err = a.sessions.Login(w, r, acct.identity(), store.Method{Name: c.Method})
	} else {
		_, err = a.sessions.Reauthenticate(w, r, acct.ID, store.Method{Name: c.Method})
	}
	if err != nil {
		return err
	}
	return redirect(w, r, intent.ReturnTo)
}

func (a *app) loginAPI(w http.ResponseWriter, r *http.Request) error {
	c, err := readJSON[credentials](r)
	if err != nil {
		return err
	}
	intent, err := a.sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	acct, err := a.verify(w, r, intent, c)
	if err != nil {
		return err
	}
	var grant middleware.Grant
	if intent.Session == nil {
		grant, err = a.sessions.LoginToken(r, acct.identity(), store.Method{Name: c.Method})
	} else {
		grant, err = a.sessions.Reauthenticate(w, r, acct.ID, store.Method{Name: c.Method})
	}
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, struct {
		Token   string         `json:"session_token"`
		Session *store.Session `json:"session"`
	}{grant.Token, grant.Session})
}

// verify checks the credentials that the intent asks for, and returns whose they are.
func (a *app) verify(w http.ResponseWriter, r *http.Request, intent middleware.Intent, c credentials) (account, error) {
	isCode := c.Method == store.MethodTOTP || c.Method == store.MethodLookupSecret
	switch {
	case c.Method != store.MethodPassword && !isCode:
		return account{}, mistake{http.StatusBadRequest, "The method must be password, totp or lookup_secret."}
	case intent.Ask == store.AAL0:
		return account{}, mistake{http.StatusBadRequest, "You are signed in. Add refresh=true or aal=aal2 to authenticate again."}
	case intent.Ask == store.AAL1 && !isCode:
		return a.accounts.checkPassword(w, r, c.Identifier, c.Password)
	case intent.Ask == store.AAL1:
		return account{}, mistake{http.StatusUnauthorized, "Your password is needed first."}
	case intent.Ask == store.AAL2 && isCode:
		acct, err := a.accounts.of(r.Context(), intent.Session.Identity)
		if err != nil {
			return account{}, err
		}
		if !acct.HasSecondFactor() {
			return account{}, mistake{http.StatusBadRequest, "This account has no second factor. Set one up at /settings/factors."}
		}
		return acct, a.accounts.checkCode(w, r, acct.Email, c)
	}
	return account{}, mistake{http.StatusBadRequest, "This method cannot reach " + intent.Ask.String() + "."}
}

func (a *app) registerPage(w http.ResponseWriter, r *http.Request) error {
	return a.render(w, r, "register", "", nil)
}

func (a *app) register(w http.ResponseWriter, r *http.Request) error {
	if err := checkOrigin(r); err != nil {
		return err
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

// checkOrigin is for handlers that change something before they reach Login, which
// would refuse another site's form too late.
func checkOrigin(r *http.Request) error {
	if err := new(http.CrossOriginProtection).Check(r); err != nil {
		return mistake{http.StatusForbidden, "The request came from another site."}
	}
	return nil
}
