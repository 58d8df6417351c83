package main

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// loginOptions returns everything that the login flow needs from the application.
func (a *app) loginOptions() login.Options {
	return login.Options{
		Password: a.accounts.checkPassword,
		Account:  a.accounts.describe,
		Code:     a.accounts.useCode,
		Lookup:   a.accounts.lookUp,
		SendCode: a.printCode,
		Fields:   sayWhereCodesGo,
		Remember: true,
		JSON:     true,
		SiteName: "sessiongate example",
		LogoURL:  "/static/logo.svg",

		// This does not apply to a private address, so it is safe behind a proxy on your own network.
		WrongPerAddress: 256,

		Links: []login.Link{
			{Text: "Forgot your password?", URL: "/forgot", Step: "sign_in"},
			{Text: "No account yet? Register", URL: "/register", Step: "sign_in"},
			{Text: "Set up an authenticator app", URL: "/settings/factors", Step: "no_second_factor"},
		},
	}
}

// checkPassword implements [login.Options.Password]. An unknown address gets the same error as a
// wrong password, and takes as long.
func (s accounts) checkPassword(ctx context.Context, email, password string) (store.Identity, error) {
	acct, err := s.byEmail(ctx, email)
	if err != nil {
		return store.Identity{}, err
	}

	if !acct.Password.matches(password) {
		return store.Identity{}, login.ErrWrong
	}
	return acct.identity(), nil
}

// describe implements [login.Options.Account]. It tells the login page which codes it can ask for.
func (s accounts) describe(ctx context.Context, id store.Identity) (login.Account, error) {
	acct, err := s.byIdentity(ctx, id)
	if userErr, ok := errors.AsType[userError](err); ok {
		// The account no longer exists. The login page shows the text of a Problem to the user.
		return login.Account{}, login.Problem(userErr.text)
	}
	if err != nil {
		return login.Account{}, err
	}

	description := login.Account{Identifier: acct.Email}
	if acct.TOTPSecret != "" {
		description.Codes = append(description.Codes, store.MethodTOTP)
	}
	if acct.usesLookupCodes() {
		description.Codes = append(description.Codes, store.MethodLookupSecret)
	}
	return description, nil
}

// useCode implements [login.Options.Code]. It checks the code and marks it as used in one atomic
// update, so that two requests cannot both use the same code.
func (s accounts) useCode(ctx context.Context, id store.Identity, method, code string) error {
	acct, err := s.byIdentity(ctx, id)
	if err != nil {
		return err
	}

	_, err = s.update(ctx, acct.Email, func(acct *account) error {
		if method == store.MethodTOTP {
			return acct.useTOTPCode(code)
		}
		return acct.useLookupCode(code)
	})
	return err
}
