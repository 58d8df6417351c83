package oryapi

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

const maxBodyBytes = 64 << 10

// logoutTokens returns a session's logout token under each secret, the newest first.
// They are derived, not stored, so they outlast a step-up and reveal nothing.
func (p public) logoutTokens(id uuid.UUID) (tokens []string) {
	for _, signature := range p.Cookies.Signatures("sessiongate logout v1 " + id.String()) {
		tokens = append(tokens, "ory_lo_"+hex.EncodeToString(signature[:16]))
	}
	return tokens
}

func (p public) beginLogout(w http.ResponseWriter, r *http.Request) error {
	session, err := p.caller(r)
	if err != nil {
		return err
	}
	logoutToken := p.logoutTokens(session.ID)[0]
	query := url.Values{"token": {logoutToken}}
	if r.URL.Query().Get("return_to") != "" {
		query.Set("return_to", p.afterLogout(r))
	}
	path := strings.TrimSuffix(requestedPath(r), "/browser") // keeps the prefix that it is mounted under
	return writeJSON(w, map[string]string{
		"logout_token": logoutToken,
		"logout_url":   p.Site.Absolute(r, path+"?"+query.Encode()),
	})
}

// finishLogout is a GET, so the logout token is all that stops another site from calling it.
func (p public) finishLogout(w http.ResponseWriter, r *http.Request) error {
	given := []byte(r.URL.Query().Get("token"))
	if len(given) == 0 {
		return badRequest("The token parameter is missing.")
	}
	id, err := p.sessionToEnd(r)
	if errors.Is(err, middleware.ErrNoSession) && p.Requests.IsBrowser(r) { // a second click, or an old tab
		browser.Redirect(w, r, p.afterLogout(r))
		return nil
	} else if err != nil {
		return err
	}
	matches := func(valid string) bool { return subtle.ConstantTimeCompare(given, []byte(valid)) == 1 }
	if !slices.ContainsFunc(p.logoutTokens(id), matches) {
		return problem{http.StatusForbidden, "The token parameter is not this session's logout token."}
	}
	switch err := p.manager.Logout(w, r); {
	case err != nil:
		return err
	case p.Requests.IsBrowser(r):
		browser.Redirect(w, r, p.afterLogout(r))
		return nil
	case browser.IsHTMX(r.Header):
		w.Header().Set("Hx-Redirect", p.afterLogout(r))
	}
	return noContent(w, nil)
}

// sessionToEnd returns the id of the request's session. Ending one needs no proof of its device.
func (p public) sessionToEnd(r *http.Request) (uuid.UUID, error) {
	session, err := p.caller(r)
	if unproven, ok := errors.AsType[*dbsc.UnprovenError](err); ok {
		return unproven.SessionID, nil
	} else if err != nil {
		return uuid.Nil, err
	}
	return session.ID, nil
}

func (p public) afterLogout(r *http.Request) string {
	return cmp.Or(p.Site.Clean(r, r.URL.Query().Get("return_to")), p.Site.Root())
}

func (p public) logoutNative(w http.ResponseWriter, r *http.Request) error {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return problem{http.StatusRequestEntityTooLarge, "The request body is over the limit of 64 KiB."}
	}
	var body struct {
		Token string `json:"session_token"`
	}
	if err != nil || (len(bytes.TrimSpace(text)) > 0 && json.Unmarshal(text, &body) != nil) {
		return badRequest("The request body is not a JSON object with a string session_token.")
	}
	key, wellFormed := token.Key(body.Token)
	if wellFormed {
		err = p.Sessions.LogOutKnown(r.Context(), key)
	}
	if !wellFormed || errors.Is(err, store.ErrNotFound) {
		return problem{http.StatusForbidden, "The session_token is missing or unknown."}
	}
	return noContent(w, err)
}
