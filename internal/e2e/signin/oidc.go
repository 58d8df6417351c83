package signin

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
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
	attempts *middleware.Value[map[string]attempt] // by state, so that two tabs work
}

type attempt struct {
	Nonce, Verifier, ReturnTo string
	Refresh                   bool
	Began                     time.Time
}

// Mount serves Config.LoginURL at /login.
func (s *SSO) Mount(mux *http.ServeMux) {
	s.attempts = middleware.NewValue[map[string]attempt](s.Sessions, "oidc attempts")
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
	state, a := rand.Text(), attempt{rand.Text(), oauth2.GenerateVerifier(), intent.ReturnTo, intent.Refresh, time.Now()}
	err = orStartOver(s.Sessions, w, r, func() error {
		return s.attempts.Update(w, r, func(all *map[string]attempt) error {
			if *all == nil {
				*all = map[string]attempt{}
			}
			maps.DeleteFunc(*all, func(_ string, old attempt) bool { return time.Since(old.Began) > 10*time.Minute })
			(*all)[state] = a
			return nil
		})
	})
	if err != nil {
		return err
	}
	// Any max_age obliges the provider to say when the user authenticated.
	options := []oauth2.AuthCodeOption{oidc.Nonce(a.Nonce), oauth2.S256ChallengeOption(a.Verifier), oauth2.SetAuthURLParam("max_age", "2592000")}
	if a.Refresh {
		options = append(options, oauth2.SetAuthURLParam("prompt", "login"))
	}
	http.Redirect(w, r, s.OAuth.AuthCodeURL(state, options...), http.StatusSeeOther)
	return nil
}

// formPost turns a cross-site POST, which has no Lax cookie, into a GET, which has.
func formPost(w http.ResponseWriter, r *http.Request) {
	query := url.Values{"code": {r.PostFormValue("code")}, "state": {r.PostFormValue("state")}}
	http.Redirect(w, r, "/oidc/callback?"+query.Encode(), http.StatusSeeOther)
}

func (s *SSO) finish(w http.ResponseWriter, r *http.Request) error {
	var a attempt
	err := s.attempts.Update(w, r, func(all *map[string]attempt) error {
		if a = (*all)[r.FormValue("state")]; time.Since(a.Began) > 10*time.Minute {
			return errors.New("this sign-in did not begin in this browser, or took too long")
		}
		delete(*all, r.FormValue("state"))
		return nil
	})
	if err != nil {
		return err
	}
	id, method, err := s.redeem(r, a)
	if err != nil {
		return err
	}
	if current, ok := middleware.IdentityID(r.Context()); ok && current == id.ID {
		_, err = s.Sessions.Reauthenticate(w, r, id.ID, method)
	} else {
		_, err = s.Sessions.Login(w, r, id, method)
	}
	if err == nil {
		http.Redirect(w, r, a.ReturnTo, http.StatusSeeOther)
	}
	return err
}

func (s *SSO) redeem(r *http.Request, a attempt) (id store.Identity, method store.Method, err error) {
	tokens, err := s.OAuth.Exchange(r.Context(), r.FormValue("code"), oauth2.VerifierOption(a.Verifier))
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
	if err := token.Claims(&claims); err != nil || token.Nonce != a.Nonce {
		return id, method, errors.New("the ID token is not for this sign-in")
	}
	completed := time.Unix(claims.AuthTime, 0) // never the zero time, which would mean now
	if a.Refresh && completed.Before(a.Began.Add(-time.Minute)) {
		return id, method, errors.New("the provider did not ask you to sign in again") // a redirect would loop
	}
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

// orStartOver is for device binding. A browser that has lost its key is refused every value
// until it logs out, and could otherwise never sign in again.
func orStartOver(sessions *middleware.Manager, w http.ResponseWriter, r *http.Request, write func() error) error {
	err := write()
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok && errors.Is(err, middleware.ErrNoDeviceProof) && refusal.RedirectURL != "" {
		if err = sessions.Logout(w, r); err == nil {
			err = write()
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
