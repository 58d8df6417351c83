package main

import (
	"context"
	"html/template"
	"net/http"
	"net/url"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// lookUp implements [login.Options.Lookup]. A real application must also refuse an address that its user
// has never confirmed, or whoever registered it first would share the account with its owner.
func (s accounts) lookUp(ctx context.Context, email string) (store.Identity, error) {
	acct, err := s.byEmail(ctx, email)
	if err != nil {
		return store.Identity{}, err
	}

	if acct.ID == "" {
		return store.Identity{}, login.ErrWrong
	}
	return acct.identity(), nil
}

// printCode implements [login.Options.SendCode]. The example has no mail server, so it logs the code.
// A real application sends it to the stored address instead, and never logs it.
func (a *app) printCode(ctx context.Context, m login.Message) error {
	acct, err := a.accounts.byIdentity(ctx, m.Identity)
	if err != nil {
		return err
	}

	a.log.InfoContext(ctx, "in place of an e-mail", "to", acct.Email, "code", m.Code)
	return nil
}

// sayWhereCodesGo implements [login.Options.Fields].
func sayWhereCodesGo(_ *http.Request, _ login.Page, method string) template.HTML {
	if method != store.MethodCode {
		return ""
	}
	return `<p><small>This example sends no e-mail. It prints the code to its log.</small></p>`
}

// forgotPassword leads to the page that changes the password. That page's gate has the user sign in, which
// they can do with a code, and asks for their second factor if they have one.
func (a *app) forgotPassword(w http.ResponseWriter, r *http.Request) error {
	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	a.flash(w, r, flashNotice, "Sign in with a one-time code. You can then choose a new password.")
	return redirect(w, r, "/settings/password?return_to="+url.QueryEscape(next))
}
