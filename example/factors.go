package main

import (
	"bytes"
	"crypto/rand"
	"encoding/base32"
	"encoding/base64"
	"errors"
	"html/template"
	"image/png"
	"net/http"

	"github.com/pquerna/otp/totp"

	"github.com/sessiongate/sessiongate/store"
)

const totpSecretBytes = 20

var totpEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

type factorsView struct {
	HasTOTP   bool         `json:"has_totp"`
	CodesLeft int          `json:"lookup_codes_left"`
	Secret    string       `json:"totp_secret,omitempty"` // on offer; it counts once a code proves it
	QRCode    template.URL `json:"-"`
	ReturnTo  string       `json:"-"`
}

type codesView struct {
	Codes    []string `json:"lookup_codes"`
	Token    string   `json:"session_token,omitempty"`
	ReturnTo string   `json:"-"`
}

func (a *app) factorsPage(w http.ResponseWriter, r *http.Request, u user) error {
	return a.showFactors(w, r, u, nil)
}

// offerSecret returns the same secret until it is used, so that a QR code that has been
// scanned stays good.
func (a *app) offerSecret(w http.ResponseWriter, r *http.Request) (offered []byte, err error) {
	err = a.pendingTOTP.Update(w, r, func(secret *[]byte) error {
		if *secret == nil {
			*secret = make([]byte, totpSecretBytes)
			_, _ = rand.Read(*secret) // never fails
		}
		offered = *secret
		return nil
	})
	return offered, err
}

func (a *app) showFactors(w http.ResponseWriter, r *http.Request, u user, problem error) error {
	intent, err := a.sessions.LoginIntent(r) // for its checked return_to
	if err != nil {
		return err
	}
	view := factorsView{HasTOTP: u.Account.TOTPSecret != "", CodesLeft: len(u.Account.LookupCodes), ReturnTo: intent.ReturnTo}
	if !view.HasTOTP {
		secret, err := a.offerSecret(w, r)
		if err != nil {
			return err
		}
		a.sessions.ExpectReauthentication(w, r) // the form's code is also a step-up
		view.Secret = totpEncoding.EncodeToString(secret)
		if view.QRCode, err = qrCode(u.Account.Email, secret); err != nil {
			return err
		}
	}
	return a.showProblem(w, r, "factors", view, problem)
}

func qrCode(email string, secret []byte) (template.URL, error) {
	key, err := totp.Generate(totp.GenerateOpts{Issuer: "sessiongate example", AccountName: email, Secret: secret})
	if err != nil {
		return "", err
	}
	picture, err := key.Image(400, 400)
	if err != nil {
		return "", err
	}
	var file bytes.Buffer
	err = png.Encode(&file, picture)
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(file.Bytes())), err
}

func (a *app) enrolTOTP(w http.ResponseWriter, r *http.Request, u user) error {
	// The gate's verdict waits, because the second copy of a double click would be refused
	// for the very factor that the first has added.
	refusal, sub := a.sessions.Check(r, a.strongestFactor()), submissionOf(r)
	secret, offered, err := a.pendingTOTP.Get(r)
	if err != nil {
		return err
	}
	acct, err := a.accounts.changeOnce(r.Context(), u.Account.Email, sub, func(acct *account) error {
		switch {
		case refusal != nil:
			return refusal
		// The gate judged the account as it was. It may have gained a factor since.
		case acct.TOTPSecret != "" || acct.hasSecondFactor() != u.Account.hasSecondFactor():
			return mistake{http.StatusConflict, "An authenticator app is set up already."}
		case !offered:
			return mistake{http.StatusBadRequest, "Scan this code first."}
		}
		acct.TOTPSecret, acct.LastTOTPStep, acct.LookupCodes = totpEncoding.EncodeToString(secret), 0, nil
		acct.addLookupCodes(sub)
		if acct.useTOTPCode(r.PostFormValue("totp_code")) != nil {
			return mistake{http.StatusUnauthorized, "The code is wrong, or has been used."}
		}
		return nil
	})
	if err != nil {
		if _, isMistake := errors.AsType[mistake](err); !isMistake {
			return err
		}
		return a.showFactors(w, r, u, err)
	}
	if err := a.pendingTOTP.Delete(r); err != nil {
		return err
	}
	view := codesView{Codes: acct.lookupCodes(sub)}
	if u.Session.AAL < store.AAL2 { // the code was a completed second factor
		grant, err := a.sessions.Reauthenticate(w, r, u.Account.ID, store.Method{Name: store.MethodTOTP})
		if err != nil {
			return err
		}
		view.Token = grant.Token
	}
	return a.showCodes(w, r, view)
}

func (a *app) newLookupCodes(w http.ResponseWriter, r *http.Request, u user) error {
	// An account's first second factor is the app, which proves itself with a code.
	if u.Session.AAL < store.AAL2 {
		return mistake{http.StatusBadRequest, "Set up an authenticator app first."}
	}
	sub := submissionOf(r)
	acct, err := a.accounts.changeOnce(r.Context(), u.Account.Email, sub, func(acct *account) error {
		acct.LookupCodes = nil
		acct.addLookupCodes(sub)
		return nil
	})
	if err != nil {
		return err
	}
	return a.showCodes(w, r, codesView{Codes: acct.lookupCodes(sub)})
}

func (a *app) showCodes(w http.ResponseWriter, r *http.Request, view codesView) error {
	intent, err := a.sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	view.ReturnTo = intent.ReturnTo
	return a.show(w, r, "codes", view)
}

func (a *app) removeFactors(w http.ResponseWriter, r *http.Request, u user) error {
	_, err := a.accounts.change(r.Context(), u.Account.Email, func(acct *account) error {
		acct.TOTPSecret, acct.LookupCodes, acct.LastForm = "", nil, receipt{}
		return nil
	})
	if err != nil {
		return err
	}
	// Other sessions may owe their level to the factor that was removed.
	if _, err := a.sessions.RevokeAll(r.Context(), u.Account.ID, u.Session.ID); err != nil {
		return err
	}
	return a.done(w, r, "/account", "Your second factors have been removed, and your other sessions have ended.")
}
