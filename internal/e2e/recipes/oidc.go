package recipes

import (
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
	"github.com/sessiongate/sessiongate/store"
)

// SSO signs users in at one OpenID provider.
type SSO struct {
	Sessions *middleware.Manager // with StrictMaxAge
	OAuth    oauth2.Config
	Verifier *oidc.IDTokenVerifier
}

// Mount serves Config.LoginURL at /login.
func (s *SSO) Mount(mux *http.ServeMux) {
	mux.Handle("GET /login", handler(s.begin))
	mux.Handle("GET /oidc/callback", handler(s.finish))
	mux.HandleFunc("POST /oidc/callback", formPost)
	mux.Handle("POST /oidc/logout", handler(s.backChannelLogout))
}

func (s *SSO) begin(w http.ResponseWriter, r *http.Request) error {
	intent, err := s.Sessions.LoginIntent(r)
	switch {
	case err != nil:
		return err
	case intent.Ask == store.AAL0:
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
		return nil
	case intent.Ask > store.AAL1:
		return errors.New("this page needs a passkey")
	}
	state, verifier := rand.Text(), oauth2.GenerateVerifier()
	attempt := url.Values{"verifier": {verifier}, "to": {intent.ReturnTo}, "again": {strconv.FormatBool(intent.Session != nil || intent.Refresh)}}
	if len(attempt.Encode()) > 3500 { // a browser would drop the cookie
		attempt.Set("to", "/")
	}
	// Any max_age obliges the provider to say when the user authenticated.
	options := []oauth2.AuthCodeOption{oauth2.SetAuthURLParam("max_age", "2592000"),
		oauth2.S256ChallengeOption(verifier), oidc.Nonce(oauth2.S256ChallengeFromVerifier(verifier))}
	if intent.Refresh {
		attempt.Set("refresh", time.Now().Add(-time.Minute).Format(time.RFC3339))
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"))
	}
	http.SetCookie(w, attemptCookie(state, attempt.Encode(), 600))
	http.Redirect(w, r, s.OAuth.AuthCodeURL(state, options...), http.StatusSeeOther)
	return nil
}

// attemptCookie is one attempt's, so that tabs cannot undo each other's. No other host can plant it.
func attemptCookie(state, value string, maxAge int) *http.Cookie {
	return &http.Cookie{Name: "__Host-oidc-" + state, Value: value, MaxAge: maxAge, Path: "/", Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode}
}

// formPost turns a cross-site POST, which has no Lax cookie, into a GET, which has.
func formPost(w http.ResponseWriter, r *http.Request) {
	query := url.Values{"code": {r.PostFormValue("code")}, "state": {r.PostFormValue("state")}}
	http.Redirect(w, r, "/oidc/callback?"+query.Encode(), http.StatusSeeOther)
}

func (s *SSO) finish(w http.ResponseWriter, r *http.Request) error {
	spent := attemptCookie(r.FormValue("state"), "", -1)
	c, err := r.Cookie(spent.Name)
	if err != nil {
		return errors.New("this sign-in did not begin in this browser, or took too long")
	}
	http.SetCookie(w, spent)
	attempt, _ := url.ParseQuery(c.Value)
	notBefore, _ := time.Parse(time.RFC3339, attempt.Get("refresh"))
	id, method, err := s.redeem(r, attempt.Get("verifier"))
	switch current, _ := middleware.IdentityID(r.Context()); {
	case err != nil:
	case method.CompletedAt.Before(notBefore):
		err = errors.New("the provider did not ask you to sign in again") // a redirect would loop
	case current != id.ID:
		_, err = s.Sessions.Login(w, r, id, method)
	case attempt.Get("again") == "true": // otherwise another tab has just signed in
		_, err = s.Sessions.Reauthenticate(w, r, id.ID, method)
	}
	if err == nil {
		http.Redirect(w, r, attempt.Get("to"), http.StatusSeeOther)
	}
	return err
}

func (s *SSO) redeem(r *http.Request, verifier string) (id store.Identity, method store.Method, err error) {
	tokens, err := s.OAuth.Exchange(r.Context(), r.FormValue("code"), oauth2.VerifierOption(verifier))
	if err != nil {
		return id, method, err
	}
	raw, _ := tokens.Extra("id_token").(string)
	token, err := s.Verifier.Verify(r.Context(), raw)
	if err != nil {
		return id, method, err
	}
	var claims struct {
		AuthTime int64  `json:"auth_time"`
		SID      string `json:"sid"`
	}
	if err := token.Claims(&claims); err != nil || token.Nonce != oauth2.S256ChallengeFromVerifier(verifier) || token.Subject == "" {
		return id, method, errors.New("the ID token is not for this sign-in")
	}
	completed := time.Unix(claims.AuthTime, 0) // never the zero time, which would mean now
	return store.Identity{ID: token.Subject}, store.Method{Name: store.MethodOIDC, CompletedAt: completed, Extra: withSID(claims.SID)}, nil
}

func withSID(sid string) store.Extra {
	text, _ := json.Marshal(map[string]string{"sid": sid})
	return store.Extra(text)
}

func (s *SSO) backChannelLogout(_ http.ResponseWriter, r *http.Request) error {
	token, err := s.Verifier.VerifyLogout(r.Context(), r.PostFormValue("logout_token"))
	if err != nil {
		return err
	}
	sessions, err := s.Sessions.Sessions(r.Context(), token.Subject)
	for _, session := range sessions {
		began := slices.ContainsFunc(session.Methods, func(m store.Method) bool { return m.Extra == withSID(token.SessionID) })
		if began || token.SessionID == "" {
			err = errors.Join(err, s.Sessions.Revoke(r.Context(), session.ID))
		}
	}
	return err
}

type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		refusal.ServeHTTP(w, r)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}
