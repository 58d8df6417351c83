package main

import (
	"context"
	"html/template"
	"net/http"
	"net/url"
	"strings"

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

// forgotPassword has the user sign in with a code, and then leads to the page that changes the password.
// That page's gate asks for their second factor if they have one.
func (a *app) forgotPassword(w http.ResponseWriter, r *http.Request) error {
	const passwordPage = "/settings/password"

	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	// The user may be following the link for the second time.
	if !strings.HasPrefix(next, passwordPage) {
		next = passwordPage + "?return_to=" + url.QueryEscape(next)
	}

	a.flash(w, r, flashNotice, "We will send you a code to sign in with. You can then choose a new password.")
	return redirect(w, r, "/self-service/login/browser?method=code&return_to="+url.QueryEscape(next))
}
