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
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// beginLogout is the first step of a browser's logout. It sends the URL of the second step, which
// contains the session's logout token.
func (p publicAPI) beginLogout(w http.ResponseWriter, r *http.Request) error {
	session, err := p.parts.Requests.AdmitEvenIfPending(r)
	if err != nil {
		return err
	}

	logoutToken := p.logoutTokens(session.ID)[0]
	query := url.Values{"token": {logoutToken}}
	if r.URL.Query().Get("return_to") != "" {
		query.Set("return_to", p.returnTo(r))
	}

	// Derive the path from this request's, to keep any prefix under which the handler is mounted.
	path := strings.TrimSuffix(requestedPath(r), "/browser")
	return writeJSON(w, map[string]string{
		"logout_token": logoutToken,
		"logout_url":   p.parts.Site.Absolute(r, path+"?"+query.Encode()),
	})
}

// finishLogout is the second step of a browser's logout, which ends the session. It serves a GET,
// so only the logout token stops another site from logging the user out.
func (p publicAPI) finishLogout(w http.ResponseWriter, r *http.Request) error {
	logoutToken := r.URL.Query().Get("token")
	if logoutToken == "" {
		return badRequest("The token parameter is missing.")
	}

	id, err := p.sessionToEnd(r)
	if errors.Is(err, middleware.ErrNoSession) && p.parts.Requests.IsBrowser(r) {
		// The user has clicked twice, or in an old tab, and is logged out already.
		browser.Redirect(w, r, p.returnTo(r))
		return nil
	}
	if err != nil {
		return err
	}

	if !p.isLogoutToken(id, logoutToken) {
		return newRequestError(http.StatusForbidden, "The token parameter is not this session's logout token.")
	}
	if err := p.manager.Logout(w, r); err != nil {
		return err
	}

	if p.parts.Requests.IsBrowser(r) {
		browser.Redirect(w, r, p.returnTo(r))
		return nil
	}
	if browser.IsHTMX(r.Header) {
		w.Header().Set("Hx-Redirect", p.returnTo(r))
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// sessionToEnd returns the id of the request's session. A session that is bound to a device can
// be ended without the device's proof.
func (p publicAPI) sessionToEnd(r *http.Request) (uuid.UUID, error) {
	session, err := p.parts.Requests.AdmitEvenIfPending(r)
	if unproven, ok := errors.AsType[*dbsc.UnprovenError](err); ok {
		return unproven.SessionID, nil
	}
	if err != nil {
		return uuid.Nil, err
	}
	return session.ID, nil
}

// returnTo returns where a browser goes after the logout: the return_to parameter if that is
// allowed, and otherwise the application's front page.
func (p publicAPI) returnTo(r *http.Request) string {
	site := p.parts.Site
	return cmp.Or(site.Clean(r, r.URL.Query().Get("return_to")), site.Root())
}

// logoutTokens returns a session's logout token under each secret, in the order of the secrets.
// The tokens are derived from the session's id. They need no storage, stay valid when a step-up
// replaces the session's token, and reveal nothing about that token.
func (p publicAPI) logoutTokens(id uuid.UUID) []string {
	var tokens []string
	for _, signature := range p.parts.Cookies.Signatures("sessiongate logout v1 " + id.String()) {
		tokens = append(tokens, "ory_lo_"+hex.EncodeToString(signature[:16]))
	}
	return tokens
}

// isLogoutToken reports whether given is one of the logout tokens of a session.
func (p publicAPI) isLogoutToken(id uuid.UUID, given string) bool {
	for _, valid := range p.logoutTokens(id) {
		if subtle.ConstantTimeCompare([]byte(given), []byte(valid)) == 1 {
			return true
		}
	}
	return false
}

// maxBodyBytes limits the body of a native logout.
const maxBodyBytes = 64 << 10

var (
	errBadLogoutBody = badRequest("The request body is not a JSON object with a string session_token.")
	errUnknownToken  = newRequestError(http.StatusForbidden, "The session_token is missing or unknown.")
)

// logoutNative is the logout of an API client. It ends the session whose token is in the body.
func (p publicAPI) logoutNative(w http.ResponseWriter, r *http.Request) error {
	sessionToken, err := readSessionToken(w, r)
	if err != nil {
		return err
	}
	key, wellFormed := token.Key(sessionToken)
	if !wellFormed {
		return errUnknownToken
	}

	err = p.parts.Sessions.LogOutKnown(r.Context(), key)
	if errors.Is(err, store.ErrNotFound) {
		return errUnknownToken
	}
	if err != nil {
		return err
	}

	w.WriteHeader(http.StatusNoContent)
	return nil
}

// readSessionToken returns the member "session_token" of the request's JSON body. It returns ""
// if the body is empty or has no such member.
func readSessionToken(w http.ResponseWriter, r *http.Request) (string, error) {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		const reason = "The request body is over the limit of 64 KiB."
		return "", newRequestError(http.StatusRequestEntityTooLarge, reason)
	}
	if err != nil {
		return "", errBadLogoutBody
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return "", nil
	}

	var body struct {
		Token string `json:"session_token"`
	}
	if err := json.Unmarshal(text, &body); err != nil {
		return "", errBadLogoutBody
	}
	return body.Token, nil
}
