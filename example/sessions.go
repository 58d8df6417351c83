package main

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// sessionsView is the data of the page that lists the user's sessions.
type sessionsView struct {
	Current  uuid.UUID        `json:"current"`
	Sessions []*store.Session `json:"sessions"`
}

// SkippedSecondFactor reports whether a session began in a trusted browser, which spared it that factor.
func (sessionsView) SkippedSecondFactor(session *store.Session) bool {
	return slices.ContainsFunc(session.Methods, func(method store.Method) bool {
		var extra struct {
			TrustedBrowser bool `json:"trusted_browser"`
		}
		return json.Unmarshal([]byte(method.Extra), &extra) == nil && extra.TrustedBrowser
	})
}

func (a *app) sessionsPage(w http.ResponseWriter, r *http.Request, u user) error {
	sessions, err := a.sessions.Sessions(r.Context(), u.Account.ID)
	if err != nil {
		return err
	}

	return a.show(w, r, "sessions", sessionsView{Current: u.Session.ID, Sessions: sessions})
}

// revokeSession ends the session that the path names, if it belongs to the user.
func (a *app) revokeSession(w http.ResponseWriter, r *http.Request, u user) error {
	const message = "The session has ended."

	// Revoke accepts the id of anyone's session, so the application must check who owns it.
	owned, err := a.sessions.Sessions(r.Context(), u.Account.ID)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(owned, func(s *store.Session) bool {
		return s.ID.String() == r.PathValue("id")
	})

	if i < 0 {
		// Our own form offers only the user's sessions, so the one that it names has ended since.
		if r.PostFormValue("form_id") != "" {
			return a.confirm(w, r, "/settings/sessions", message)
		}
		return newUserError(http.StatusNotFound, "That session was not found. It may have ended already.")
	}

	err = a.sessions.Revoke(r.Context(), owned[i].ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return a.confirm(w, r, "/settings/sessions", message)
}

// revokeOthers ends all of the user's sessions except the current one.
func (a *app) revokeOthers(w http.ResponseWriter, r *http.Request, u user) error {
	if _, err := a.sessions.RevokeAll(r.Context(), u.Account.ID, u.Session.ID); err != nil {
		return err
	}
	return a.confirm(w, r, "/settings/sessions", "Your other sessions have ended.")
}

// endOtherSessions revokes every session of the user except the request's own. It is for routes in
// sudo mode, where the user has just proved that the browser is theirs.
func (a *app) endOtherSessions(w http.ResponseWriter, r *http.Request, u user) error {
	if _, err := a.sessions.RevokeAll(r.Context(), u.Account.ID, u.Session.ID); err != nil {
		return err
	}

	// RevokeAll makes the login page forget all of the user's browsers, but this one is still theirs.
	a.markKnown(w, r, u.Account.Email, u.Account.ID)
	return nil
}

// markKnown tells the login page that this browser is the account's, so that a stranger's guesses
// cannot lock it out. A failure is only logged, because the user's own change has been made.
func (a *app) markKnown(w http.ResponseWriter, r *http.Request, email, accountID string) {
	if err := a.login.MarkKnown(w, r, email, accountID); err != nil {
		a.log.WarnContext(r.Context(), "the browser could not be marked as known", "error", err)
	}
}
