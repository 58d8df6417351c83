package recipes

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// loginURL must be the same as Config.LoginURL.
const loginURL = "/login"

// SSO signs users in at one OpenID provider.
type SSO struct {
	// Sessions must have StrictMaxAge set.
	Sessions *middleware.Manager

	OAuth    oauth2.Config
	Verifier *oidc.IDTokenVerifier

	// FindUser returns your own identity for a user of the provider, and may create it. It must look up
	// the issuer and the subject together, byte for byte, because a subject is unique only at its issuer.
	FindUser func(ctx context.Context, issuer, subject string) (store.Identity, error)
}

// Mount adds the login page and the provider's callbacks to mux, which must be served behind Load.
// The type handler, in handler.go, turns their errors into responses.
func (s *SSO) Mount(mux *http.ServeMux) {
	mux.Handle("GET /login", handler(s.begin))
	mux.Handle("GET /oidc/callback", handler(s.finish))
	mux.HandleFunc("POST /oidc/callback", redirectFormPost)
	mux.Handle("POST /oidc/logout", handler(s.backChannelLogout))
}

// begin sends the browser to the provider, unless the user already has what the page needs.
func (s *SSO) begin(w http.ResponseWriter, r *http.Request) error {
	intent, err := s.Sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	if intent.Ask == store.AAL0 {
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
		return nil
	}
	if intent.Ask > store.AAL1 {
		return login.Problem("This page needs a passkey.")
	}

	state := rand.Text()
	a := attempt{
		verifier:       oauth2.GenerateVerifier(),
		returnTo:       intent.ReturnTo,
		reauthenticate: intent.Session != nil || intent.Refresh,
	}
	if len(a.encode()) > maxAttemptBytes {
		a.returnTo = "/"
	}

	options := []oauth2.AuthCodeOption{
		// Any max_age obliges the provider to say when the user authenticated. This is 30 days.
		oauth2.SetAuthURLParam("max_age", "2592000"),
		oauth2.S256ChallengeOption(a.verifier),
		oidc.Nonce(a.nonce()),
	}
	if intent.Refresh {
		// The minute allows for a provider whose clock is behind.
		a.notBefore = time.Now().Add(-time.Minute)
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"))
	}

	http.SetCookie(w, attemptCookie(state, a.encode(), attemptSeconds))
	http.Redirect(w, r, s.OAuth.AuthCodeURL(state, options...), http.StatusSeeOther)
	return nil
}

// redirectFormPost turns the provider's cross-site POST into a GET. Browsers send SameSite=Lax
// cookies only with the GET.
func redirectFormPost(w http.ResponseWriter, r *http.Request) {
	query := url.Values{
		"code":  {r.PostFormValue("code")},
		"state": {r.PostFormValue("state")},
	}
	http.Redirect(w, r, "/oidc/callback?"+query.Encode(), http.StatusSeeOther)
}

// finish signs the user in when the provider sends the browser back.
func (s *SSO) finish(w http.ResponseWriter, r *http.Request) error {
	a, err := takeAttempt(w, r)
	if err != nil {
		return err
	}

	id, method, err := s.redeemCode(r, a)
	if err != nil {
		return err
	}

	// The provider has ignored prompt=login. Returning to the gate would start an endless loop.
	if method.CompletedAt.Before(a.notBefore) {
		return login.Problem("The provider did not ask you to sign in again.")
	}

	var grant middleware.Grant
	currentID, _ := middleware.IdentityID(r.Context())
	switch {
	case currentID != id.ID:
		grant, err = s.Sessions.Login(w, r, id, method)
	case a.reauthenticate:
		grant, err = s.Sessions.Reauthenticate(w, r, id.ID, method)
	default:
		// Another tab has signed the same user in since this attempt began.
	}
	if err != nil {
		return err
	}

	// The login page asks for the second factor. The page to return to may have no gate that would.
	next := a.returnTo
	if grant.Pending {
		next = loginURL + "?return_to=" + url.QueryEscape(a.returnTo)
	}

	http.Redirect(w, r, next, http.StatusSeeOther)
	return nil
}

// redeemCode exchanges the request's code for an ID token, and returns who authenticated and when.
func (s *SSO) redeemCode(r *http.Request, a attempt) (store.Identity, store.Method, error) {
	const notConfirmed = login.Problem("The provider did not confirm this sign-in. Try again.")

	tokens, err := s.OAuth.Exchange(r.Context(), r.FormValue("code"), oauth2.VerifierOption(a.verifier))
	if err != nil {
		return store.Identity{}, store.Method{}, errors.Join(notConfirmed, err)
	}

	rawIDToken, _ := tokens.Extra("id_token").(string)
	idToken, err := s.Verifier.Verify(r.Context(), rawIDToken)
	if err != nil {
		return store.Identity{}, store.Method{}, errors.Join(notConfirmed, err)
	}

	var claims struct {
		AuthTime int64  `json:"auth_time"`
		SID      string `json:"sid"`
	}
	err = idToken.Claims(&claims)
	if err != nil || idToken.Nonce != a.nonce() || idToken.Subject == "" {
		return store.Identity{}, store.Method{}, login.Problem("The provider's answer is not for this sign-in.")
	}

	id, err := s.FindUser(r.Context(), idToken.Issuer, idToken.Subject)
	if err != nil {
		return store.Identity{}, store.Method{}, err
	}

	method := store.Method{
		Name:  store.MethodOIDC,
		Extra: sidExtra(claims.SID),

		// A missing auth_time gives 1970. It must not give the zero time, which would mean now.
		CompletedAt: time.Unix(claims.AuthTime, 0),
	}
	return id, method, nil
}

// sidExtra returns the Method.Extra that records the provider's id for its own session.
func sidExtra(sid string) store.Extra {
	// Marshaling strings cannot fail.
	text, _ := json.Marshal(map[string]string{"sid": sid})
	return store.Extra(text)
}

// backChannelLogout revokes the sessions that began with the provider's session that has ended.
// If the provider names only the user, it revokes all of that user's sessions.
func (s *SSO) backChannelLogout(_ http.ResponseWriter, r *http.Request) error {
	token, err := s.Verifier.VerifyLogout(r.Context(), r.PostFormValue("logout_token"))
	if err != nil {
		return errors.Join(login.Problem("The logout token is not valid."), err)
	}
	if token.Subject == "" {
		return login.Problem("The logout token names no user.")
	}

	id, err := s.FindUser(r.Context(), token.Issuer, token.Subject)
	if err != nil {
		return err
	}

	sessions, err := s.Sessions.Sessions(r.Context(), id.ID)
	if err != nil {
		return err
	}

	hasSID := func(m store.Method) bool {
		return m.Extra == sidExtra(token.SessionID)
	}

	var errs []error
	for _, session := range sessions {
		if token.SessionID == "" || slices.ContainsFunc(session.Methods, hasSID) {
			errs = append(errs, s.Sessions.Revoke(r.Context(), session.ID))
		}
	}
	return errors.Join(errs...)
}

const (
	// attemptSeconds is how long the user has to sign in at the provider.
	attemptSeconds = 600

	// maxAttemptBytes keeps an attempt's cookie below the size at which browsers drop it.
	maxAttemptBytes = 3500
)

// An attempt is what the browser remembers, in a cookie, while the user is at the provider.
type attempt struct {
	// verifier is the PKCE code verifier.
	verifier string

	// returnTo is where the browser goes at the end.
	returnTo string

	// reauthenticate is set if the user was already signed in, or was asked to sign in again.
	reauthenticate bool

	// notBefore, unless it is zero, is the time of the oldest authentication that will be accepted.
	notBefore time.Time
}

// nonce ties the ID token to this attempt.
func (a attempt) nonce() string {
	return oauth2.S256ChallengeFromVerifier(a.verifier)
}

func (a attempt) encode() string {
	fields := url.Values{
		"verifier": {a.verifier},
		"to":       {a.returnTo},
		"again":    {strconv.FormatBool(a.reauthenticate)},
	}
	if !a.notBefore.IsZero() {
		fields.Set("refresh", a.notBefore.Format(time.RFC3339))
	}
	return fields.Encode()
}

// takeAttempt returns the attempt that the request's state parameter names, and deletes its cookie.
func takeAttempt(w http.ResponseWriter, r *http.Request) (attempt, error) {
	deletion := attemptCookie(r.FormValue("state"), "", -1)

	cookie, err := r.Cookie(deletion.Name)
	if err != nil {
		return attempt{}, login.Problem("This sign-in did not begin in this browser, or took too long.")
	}
	http.SetCookie(w, deletion)

	// A field that is missing or malformed is left at its zero value.
	fields, _ := url.ParseQuery(cookie.Value)
	notBefore, _ := time.Parse(time.RFC3339, fields.Get("refresh"))

	return attempt{
		verifier:       fields.Get("verifier"),
		returnTo:       fields.Get("to"),
		reauthenticate: fields.Get("again") == "true",
		notBefore:      notBefore,
	}, nil
}

// attemptCookie returns the cookie for one attempt. Each attempt has its own, so that two tabs do not
// overwrite each other's attempts. The prefix __Host- stops any other host from planting the cookie.
func attemptCookie(state, value string, maxAge int) *http.Cookie {
	return &http.Cookie{
		Name:     "__Host-oidc-" + state,
		Value:    value,
		MaxAge:   maxAge,
		Path:     "/",
		Secure:   true,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
	}
}
