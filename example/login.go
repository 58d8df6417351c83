package main

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// loginOptions are all that the login flow needs of an application.
func (s accounts) loginOptions() login.Options {
	return login.Options{
		Password: s.checkPassword,
		Account:  s.describe,
		Code:     s.spendCode,
		Remember: true,
		Links: []login.Link{
			{Text: "No account yet? Register", URL: "/register"},
			{Text: "Set up an authenticator app", URL: "/settings/factors", For: store.AAL2},
		},
	}
}

func (s accounts) checkPassword(ctx context.Context, email, password string) (store.Identity, error) {
	acct, err := s.byEmail(ctx, email)
	if err == nil && !acct.Password.matches(password) {
		err = login.ErrWrong
	}
	return acct.identity(), err
}

func (s accounts) describe(ctx context.Context, id store.Identity) (login.Account, error) {
	acct, err := s.of(ctx, id)
	if gone, ok := errors.AsType[mistake](err); ok {
		err = login.Problem(gone.text)
	}
	described := login.Account{Identifier: acct.Email}
	if acct.TOTPSecret != "" {
		described.Codes = append(described.Codes, store.MethodTOTP)
	}
	if len(acct.LookupCodes) > 0 {
		described.Codes = append(described.Codes, store.MethodLookupSecret)
	}
	return described, err
}

// spendCode checks and spends in one atomic change, so that two requests cannot share a code.
func (s accounts) spendCode(ctx context.Context, id store.Identity, method, code string) error {
	acct, err := s.of(ctx, id)
	if err != nil {
		return err
	}
	_, err = s.change(ctx, acct.Email, func(acct *account) error {
		if method == store.MethodTOTP {
			return acct.useTOTPCode(code)
		}
		return acct.useLookupCode(code)
	})
	return err
}
