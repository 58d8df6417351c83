package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

const (
	maxBodyBytes = 64 << 10

	// postTimeout limits how long the handler of a POST runs, since the client cannot cancel it.
	postTimeout = 10 * time.Second
)

// A userError is an error that is shown to the user, who can usually correct it.
type userError struct {
	status int
	text   string
}

func newUserError(status int, text string) userError {
	return userError{status: status, text: text}
}

// Error returns the text that the user sees.
func (e userError) Error() string {
	return e.text
}

// A user is the sender of a request that a gate has let in.
type user struct {
	Session *store.Session
	Account account
}

// handle turns a function that returns an error into a handler that responds with that error.
// It also limits the size of the request's body.
func (a *app) handle(serve func(http.ResponseWriter, *http.Request) error) http.Handler {
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Every page shows whether the user is signed in, so no page may be cached.
		w.Header().Set("Cache-Control", "no-store")

		// On a double click the browser cancels the first request, which must not stop halfway.
		if r.Method == http.MethodPost {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), postTimeout)
			defer cancel()
			r = r.WithContext(ctx)
		}

		if err := serve(w, r); err != nil {
			a.handleError(w, r, err)
		}
	})
	return http.MaxBytesHandler(handler, maxBodyBytes)
}

// forUser is like [app.handle], for a route behind a gate. It also loads the user's account.
func (a *app) forUser(serve func(http.ResponseWriter, *http.Request, user) error) http.Handler {
	return a.handle(func(w http.ResponseWriter, r *http.Request) error {
		// The session can end even after the gate has let the request in.
		session, ok := middleware.SessionFrom(r.Context())
		if !ok {
			return newUserError(http.StatusUnauthorized, "Your session has just ended.")
		}

		acct, err := a.accounts.byIdentity(r.Context(), session.Identity)
		if err != nil {
			return err
		}

		if r.Method == http.MethodGet && wantsHTML(r) {
			if err := a.addNotices(w, r, acct); err != nil {
				return err
			}
		}

		return serve(w, r, user{Session: session, Account: acct})
	})
}

// addNotices adds what the user has to know to the page that r asks for.
func (a *app) addNotices(w http.ResponseWriter, r *http.Request, acct account) error {
	if acct.OutOfCodes {
		a.flash(w, r, flashProblem, "You have used your last recovery code. Make new ones now, under Second factors. "+
			"Once sudo mode has ended, only an authenticator app can get you there.")
	}
	return a.showUnsaved(w, r)
}

// apiError is the form in which an API client receives an error.
type apiError struct {
	Code    int    `json:"code"`
	Status  string `json:"status"`
	Message string `json:"message"`
}

// handleError responds with the error that a handler returned.
func (a *app) handleError(w http.ResponseWriter, r *http.Request, err error) {
	// A refusal from the library knows how to write its own response.
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		a.handleRefusal(w, r, refusal)
		return
	}

	// The text of an unexpected error goes to the log, and not to the user.
	userErr, ok := errors.AsType[userError](err)
	if !ok {
		a.log.ErrorContext(r.Context(), "request failed", "path", r.URL.Path, "error", err)
		userErr = newUserError(http.StatusServiceUnavailable, "Something went wrong. Try again in a moment.")
	}

	if wantsHTML(r) {
		// The text is the content of this page, so it is not repeated in the banner.
		statusOnly := userError{status: userErr.status}
		_ = a.render(w, r, "problem", userErr.text, statusOnly)
		return
	}

	body := apiError{
		Code:    userErr.status,
		Status:  http.StatusText(userErr.status),
		Message: userErr.text,
	}
	_ = writeJSON(w, userErr.status, map[string]apiError{"error": body})
}

// readField reads one field from the request's body, which is either a form or a JSON object.
func readField(r *http.Request, name string) (string, error) {
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		return r.PostFormValue(name), nil
	}

	var fields map[string]string
	if err := json.NewDecoder(r.Body).Decode(&fields); err != nil {
		return "", newUserError(http.StatusBadRequest, "The body is not the expected JSON: "+err.Error()+".")
	}
	return fields[name], nil
}
