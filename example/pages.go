package main

import (
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// user is who a gated request comes from.
type user struct {
	Session *store.Session
	Account account
}

func (a *app) home(w http.ResponseWriter, r *http.Request) error {
	return a.render(w, r, "home", demoEmail, nil)
}

type accountView struct {
	Email           string    `json:"email"`
	AAL             store.AAL `json:"aal"`
	SudoSecondsLeft int       `json:"sudo_seconds_left"`
	HasSecondFactor bool      `json:"has_second_factor"`
}

func (a *app) account(w http.ResponseWriter, r *http.Request, u user) error {
	left := max(0, time.Until(u.Session.AuthenticatedAt.Add(a.sudoFor)))
	return a.show(w, r, "account", accountView{u.Account.Email, u.Session.AAL, int(math.Ceil(left.Seconds())), u.Account.hasSecondFactor()})
}

// events is a stream that says nothing until it ends, which Watch makes it do with the session.
func (a *app) events(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	for {
		_, _ = io.WriteString(w, ": open\n\n") // keeps proxies from closing it
		_ = http.NewResponseController(w).Flush()
		select {
		case <-time.After(20 * time.Second):
		case <-r.Context().Done():
			_, _ = io.WriteString(w, "event: ended\ndata: {}\n\n")
			return
		case <-a.stopping:
			return
		}
	}
}

func (a *app) billing(w http.ResponseWriter, r *http.Request, u user) error {
	return a.show(w, r, "billing", map[string]string{"email": u.Account.Email, "plan": "Free"})
}

func (a *app) passwordPage(w http.ResponseWriter, r *http.Request, u user) error {
	return a.show(w, r, "password", traits{u.Account.Email})
}

func (a *app) changePassword(w http.ResponseWriter, r *http.Request, u user) error {
	password, err := readField(r, "password")
	var hash passwordHash
	if err == nil {
		hash, err = newPasswordHash(password)
	}
	if err != nil {
		return a.showProblem(w, r, "password", traits{u.Account.Email}, err)
	}
	_, err = a.accounts.change(r.Context(), u.Account.Email, func(acct *account) error {
		acct.Password = hash
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := a.sessions.RevokeAll(r.Context(), u.Account.ID, u.Session.ID); err != nil {
		return err
	}
	return a.done(w, r, "/account", "Your password has been changed, and your other sessions have ended.")
}

type sessionsView struct {
	Current  uuid.UUID        `json:"current"`
	Sessions []*store.Session `json:"sessions"`
}

func (a *app) sessionsPage(w http.ResponseWriter, r *http.Request, u user) error {
	sessions, err := a.sessions.Sessions(r.Context(), u.Account.ID)
	if err != nil {
		return err
	}
	return a.show(w, r, "sessions", sessionsView{u.Session.ID, sessions})
}

func (a *app) revokeSession(w http.ResponseWriter, r *http.Request, u user) error {
	// Revoke takes anyone's id, so the application checks whose it is.
	mine, err := a.sessions.Sessions(r.Context(), u.Account.ID)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(mine, func(s *store.Session) bool { return s.ID.String() == r.PathValue("id") })
	if i >= 0 {
		err = a.sessions.Revoke(r.Context(), mine[i].ID)
	} else if r.PostFormValue("form_id") == "" { // our own form names only a session that has since ended
		return mistake{http.StatusNotFound, "That session was not found. It may have ended already."}
	}
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return a.done(w, r, "/settings/sessions", "The session has ended.")
}

func (a *app) revokeOthers(w http.ResponseWriter, r *http.Request, u user) error {
	if _, err := a.sessions.RevokeAll(r.Context(), u.Account.ID, u.Session.ID); err != nil {
		return err
	}
	return a.done(w, r, "/settings/sessions", "Your other sessions have ended.")
}
