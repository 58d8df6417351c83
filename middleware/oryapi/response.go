package oryapi

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// A requestError is a fault in a request. Its reason is sent to the client.
type requestError struct {
	status int
	reason string
}

func newRequestError(status int, reason string) requestError {
	return requestError{status: status, reason: reason}
}

func badRequest(reason string) error {
	return newRequestError(http.StatusBadRequest, reason)
}

func (e requestError) Error() string {
	return e.reason
}

func (e requestError) write(w http.ResponseWriter) {
	oryerror.Error{
		Status:  e.status,
		Message: e.reason,
		Reason:  e.reason,
	}.Write(w)
}

// writeError sends the response for an error that an endpoint returned. The text of an unknown
// error is not sent.
func writeError(w http.ResponseWriter, r *http.Request, err error) {
	if requestErr, ok := errors.AsType[requestError](err); ok {
		requestErr.write(w)
		return
	}

	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		// A refusal from Manager.Logout would otherwise answer a browser in plain text.
		refusal.Browser = false
		refusal.ServeHTTP(w, r)
		return
	}

	switch {
	case errors.Is(err, store.ErrNotFound):
		newRequestError(http.StatusNotFound, "The session was not found.").write(w)
	case errors.Is(err, context.Canceled):
		w.WriteHeader(oryerror.StatusClientClosed)
	default:
		oryerror.Unavailable.Write(w)
	}
}

// writeJSON sends body with status 200. If it returns an error, it has written nothing.
func writeJSON(w http.ResponseWriter, body any) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}

	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_, _ = w.Write(append(text, '\n')) // A client that has gone cannot be told.
	return nil
}

// writeSession sends one session with status 200. It may modify s.
func writeSession(w http.ResponseWriter, s *store.Session) error {
	fillIdentityState(s)
	return writeJSON(w, s)
}

// fillIdentityState replaces an empty state with "active", which is what it stands for, because
// Ory's clients test for that word. It does nothing if the identity has been left out.
func fillIdentityState(s *store.Session) {
	if s.Identity.ID != "" && s.Identity.State == "" {
		s.Identity.State = "active"
	}
}
