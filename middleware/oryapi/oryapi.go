// Package oryapi serves Ory Kratos's session endpoints, so that SDKs, proxies and
// clients written for Ory work unchanged. docs/ory.md lists the routes.
//
// Routes match on their full path. Errors are always Ory's JSON and never a redirect,
// so [middleware.Config.ErrorHandler] is not used.
//
// The package imports middleware and store, and neither of them imports it.
package oryapi

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// api is what the public and the admin routes share.
type api struct {
	manager *middleware.Manager
	*parts.Parts
	mux *http.ServeMux
}

func newAPI(m *middleware.Manager) api {
	if m == nil {
		panic("oryapi: the Manager is nil")
	}
	if parts.Of(m).Backend.ReadOnly != nil {
		panic("oryapi: Kratos keeps this Manager's sessions, and serves these routes itself")
	}
	a := api{m, parts.Of(m), http.NewServeMux()}
	a.handle("/", func(http.ResponseWriter, *http.Request) error {
		return problem{http.StatusNotFound, "There is no such endpoint."}
	})
	return a
}

// endpoint writes a success, or returns what went wrong.
type endpoint func(http.ResponseWriter, *http.Request) error

// problem is a fault in the request.
type problem struct {
	status int
	reason string
}

func (p problem) Error() string { return p.reason }

func (p problem) write(w http.ResponseWriter) {
	oryerror.Error{Status: p.status, Message: p.reason, Reason: p.reason}.Write(w)
}

func badRequest(reason string) error { return problem{http.StatusBadRequest, reason} }

func (a api) handle(pattern string, serve endpoint) {
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if err := serve(w, r); err != nil {
			writeError(w, r, err)
		}
	})
}

func writeError(w http.ResponseWriter, r *http.Request, err error) {
	p, isProblem := errors.AsType[problem](err)
	refusal, isRefusal := errors.AsType[*middleware.Refusal](err)
	switch {
	case isProblem:
		p.write(w)
	case isRefusal:
		refusal.Browser = false // one from Logout would be text
		refusal.ServeHTTP(w, r)
	case errors.Is(err, store.ErrNotFound):
		problem{http.StatusNotFound, "The session was not found."}.write(w)
	case errors.Is(err, context.Canceled):
		w.WriteHeader(oryerror.StatusClientClosed)
	default:
		oryerror.Unavailable.Write(w)
	}
}

// caller returns the request's session, of any level.
func (a api) caller(r *http.Request) (*store.Session, error) {
	return a.Requests.Admit(r, store.AAL1, false)
}

// route serves a path for GET, DELETE or PATCH, and answers other methods in JSON.
// HEAD is not taken for GET, because one GET logs out.
func (a api) route(path string, methods map[string]endpoint) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodDelete, http.MethodPatch} {
		if methods[method] != nil {
			allowed = append(allowed, method)
		}
	}
	a.handle(path, func(w http.ResponseWriter, r *http.Request) error {
		if serve := methods[r.Method]; serve != nil {
			return serve(w, r)
		}
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return problem{http.StatusMethodNotAllowed, "The endpoint does not take this method."}
	})
}

func writeJSON[T any](w http.ResponseWriter, body T) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_, _ = w.Write(append(text, '\n')) // a client that has gone cannot be told
	return nil
}

func noContent(w http.ResponseWriter, err error) error {
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// forOry spells out the state that an empty one stands for: Ory's clients test for it.
func forOry(s *store.Session) *store.Session {
	if s.Identity.State == "" && s.Identity.ID != "" {
		s.Identity.State = "active"
	}
	return s
}

func sessionID(r *http.Request) (uuid.UUID, error) {
	id, err := uuid.Parse(r.PathValue("id"))
	if err != nil {
		return id, badRequest("The session id is not a UUID.")
	}
	return id, nil
}

// requestedPath is the path before any http.StripPrefix.
func requestedPath(r *http.Request) string {
	path, _, _ := strings.Cut(returnurl.Target(r), "?")
	return path
}
