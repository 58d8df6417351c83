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

const (
	totpSecretBytes = 20
	qrCodePixels    = 400
)

var totpEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

// factorsView is the data of the page that manages second factors.
type factorsView struct {
	HasTOTP         bool   `json:"has_totp"`
	CodesLeft       int    `json:"lookup_codes_left"`
	HasSecondFactor bool   `json:"-"`
	CodeSet         string `json:"-"`

	// Secret is offered to a user who has no authenticator app yet. It becomes a second factor
	// only when the user sends a code that was computed from it.
	Secret string       `json:"totp_secret,omitempty"`
	QRCode template.URL `json:"-"`

	ReturnTo string `json:"-"`
}

// codesView is the data of the page that shows new recovery codes.
type codesView struct {
	Codes []string `json:"lookup_codes"`

	// Token is an API client's new session token, if the request also raised the session to aal2.
	Token string `json:"session_token,omitempty"`

	ReturnTo string `json:"-"`
}

func (a *app) factorsPage(w http.ResponseWriter, r *http.Request, u user) error {
	return a.showFactors(w, r, u, nil)
}

// showFactors shows the user's second factors, along with problem if that is not nil.
func (a *app) showFactors(w http.ResponseWriter, r *http.Request, u user, problem error) error {
	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	view := factorsView{
		HasTOTP:         u.Account.TOTPSecret != "",
		CodesLeft:       len(u.Account.LookupCodes),
		HasSecondFactor: u.Account.hasSecondFactor(),
		CodeSet:         u.Account.CodeSet,
		ReturnTo:        next,
	}
	if view.HasTOTP {
		return a.showProblem(w, r, "factors", view, problem)
	}

	// The user has no authenticator app, so the page offers to set one up.
	secret, err := a.offerSecret(w, r)
	if err != nil {
		return err
	}

	// The code that this form asks for also steps the session up.
	a.sessions.ExpectReauthentication(w, r)

	view.Secret = totpEncoding.EncodeToString(secret)
	view.QRCode, err = qrCode(u.Account.Email, secret)
	if err != nil {
		return err
	}
	return a.showProblem(w, r, "factors", view, problem)
}

// offerSecret returns a TOTP secret for the user to set up. The session keeps the same secret until
// it is used, so that a QR code that has already been scanned stays valid.
func (a *app) offerSecret(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	var offered []byte
	err := a.pendingTOTP.Update(w, r, func(secret *[]byte) error {
		if *secret == nil {
			*secret = make([]byte, totpSecretBytes)
			_, _ = rand.Read(*secret) // Read never returns an error.
		}

		offered = *secret
		return nil
	})
	return offered, err
}

// qrCode returns a data URL with the picture that an authenticator app scans.
func qrCode(email string, secret []byte) (template.URL, error) {
	key, err := totp.Generate(totp.GenerateOpts{
		Issuer:      "sessiongate example",
		AccountName: email,
		Secret:      secret,
	})
	if err != nil {
		return "", err
	}

	picture, err := key.Image(qrCodePixels, qrCodePixels)
	if err != nil {
		return "", err
	}

	var file bytes.Buffer
	if err := png.Encode(&file, picture); err != nil {
		return "", err
	}

	encoded := base64.StdEncoding.EncodeToString(file.Bytes())
	return template.URL("data:image/png;base64," + encoded), nil
}

// enrolTOTP sets up an authenticator app, ends the user's other sessions, steps this one up, and shows
// the new recovery codes. Its route requires only an active session, because [app.saveTOTP] checks the
// stricter policy.
func (a *app) enrolTOTP(w http.ResponseWriter, r *http.Request, u user) error {
	codes, err := a.saveTOTP(r, u)
	if _, ok := errors.AsType[userError](err); ok {
		return a.showFactors(w, r, u, err)
	}
	if err != nil {
		return err
	}

	if err := a.pendingTOTP.Delete(r); err != nil {
		return err
	}

	// Other sessions were started without this factor, or with the codes that it has replaced.
	if err := a.endOtherSessions(w, r, u); err != nil {
		return err
	}

	view := codesView{Codes: codes}
	if u.Session.AAL < store.AAL2 {
		// By entering the app's code, the user has completed a second factor.
		grant, err := a.sessions.Reauthenticate(w, r, u.Account.ID, store.Method{Name: store.MethodTOTP})
		if err != nil {
			return err
		}
		view.Token = grant.Token
	}
	return a.showCodes(w, r, view)
}

// saveTOTP adds the offered secret to the account, provided that the request meets
// [app.strongestFactor] and carries a code from that secret. It replaces the account's recovery codes,
// and returns the new ones.
func (a *app) saveTOTP(r *http.Request, u user) ([]string, error) {
	// A refusal is returned only from inside the update, which a repeated submission skips. Otherwise
	// the second request of a double click would be refused for the very factor that the first added.
	refusal := a.sessions.Check(r, a.strongestFactor())
	sub := submissionOf(r)

	secret, offered, err := a.pendingTOTP.Get(r)
	if err != nil {
		return nil, err
	}

	acct, err := a.accounts.updateOnce(r.Context(), u.Account.Email, sub, func(acct *account) error {
		if refusal != nil {
			return refusal
		}

		// The policy was checked against the account as it was then. It may have gained a factor since.
		factorsChanged := acct.hasSecondFactor() != u.Account.hasSecondFactor()
		if acct.TOTPSecret != "" || factorsChanged {
			return newUserError(http.StatusConflict, "An authenticator app is set up already.")
		}
		if !offered {
			return newUserError(http.StatusBadRequest, "Scan this code first.")
		}

		acct.TOTPSecret = totpEncoding.EncodeToString(secret)
		acct.LastTOTPStep = 0
		acct.LookupCodes = nil
		acct.addLookupCodes(sub)

		// Returning an error discards the changes above.
		if err := acct.useTOTPCode(r.PostFormValue("totp_code")); err != nil {
			return newUserError(http.StatusUnauthorized, "The code is wrong, or has been used.")
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return acct.lookupCodes(sub), nil
}

var errCodesReplaced = newUserError(http.StatusConflict,
	"New codes have been made since that page was opened. They are still good, but cannot be shown again.")

// newLookupCodes replaces the account's recovery codes, ends the user's other sessions, and shows the
// new codes.
func (a *app) newLookupCodes(w http.ResponseWriter, r *http.Request, u user) error {
	// The gate lets an aal1 session in only if the account has no second factor. The first one must
	// be the authenticator app, because setting that up makes the user prove it with a code.
	if u.Session.AAL < store.AAL2 {
		return newUserError(http.StatusBadRequest, "Set up an authenticator app first.")
	}

	sub := submissionOf(r)
	acct, err := a.accounts.updateOnce(r.Context(), u.Account.Email, sub, func(acct *account) error {
		// The form names the codes that it replaces, so a reload cannot replace those that it has made.
		// A request from an API client names none.
		if r.PostForm.Has("replaces") && r.PostForm.Get("replaces") != acct.CodeSet {
			return errCodesReplaced
		}

		acct.LookupCodes = nil
		acct.addLookupCodes(sub)
		return nil
	})
	if err != nil {
		return a.showFactors(w, r, u, err)
	}

	// Someone else may have reached aal2 with one of the old codes.
	if err := a.endOtherSessions(w, r, u); err != nil {
		return err
	}

	return a.showCodes(w, r, codesView{Codes: acct.lookupCodes(sub)})
}

// showCodes shows new recovery codes, with a link to the page that the user was on the way to.
func (a *app) showCodes(w http.ResponseWriter, r *http.Request, view codesView) error {
	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	view.ReturnTo = next
	return a.show(w, r, "codes", view)
}

// removeFactorsPage asks whether the user really wants to remove their second factors.
func (a *app) removeFactorsPage(w http.ResponseWriter, r *http.Request, u user) error {
	if !u.Account.hasSecondFactor() {
		return redirect(w, r, "/account")
	}
	return a.render(w, r, "remove", nil, nil)
}

// removeFactors removes the authenticator app and the recovery codes, and signs the user out everywhere.
func (a *app) removeFactors(w http.ResponseWriter, r *http.Request, u user) error {
	_, err := a.accounts.update(r.Context(), u.Account.Email, func(acct *account) error {
		acct.TOTPSecret = ""
		acct.LookupCodes = nil
		acct.OutOfCodes = false
		acct.LastForm = submissionRecord{}
		return nil
	})
	if err != nil {
		return err
	}

	if err := a.endOtherSessions(w, r, u); err != nil {
		return err
	}

	// A session's level never falls. So this session ends too, or it would stay at aal2 on the strength
	// of a factor that is gone.
	if err := a.sessions.Logout(w, r); err != nil {
		return err
	}
	return a.confirm(w, r, "/account", "Your second factors have been removed. Sign in with your password.")
}
