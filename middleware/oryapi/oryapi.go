// Package oryapi serves Ory Kratos's session endpoints from the application's own store, so that
// SDKs, proxies and clients that were written for Ory work unchanged. [Public] serves the routes
// for a user's own sessions, and [Admin] serves those for anyone's. docs/ory.md lists the routes.
//
// The handlers match a request's whole path, such as "/sessions/whoami". To mount them under a
// prefix, use [http.StripPrefix]. They always send an error as Ory's JSON and never as a redirect,
// so they do not use [middleware.Config.ErrorHandler].
//
// The package imports middleware and store, and neither of them imports it.
package oryapi

import (
	"net/http"
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/middleware"
)

// api holds what the public routes and the admin routes have in common.
type api struct {
	manager *middleware.Manager
	parts   *parts.Parts
	mux     *http.ServeMux
}

// newAPI returns an api that answers 404 until it is given routes.
func newAPI(m *middleware.Manager) api {
	if m == nil {
		panic("oryapi: the Manager is nil")
	}
	if parts.Of(m).Backend.ReadOnly != nil {
		panic("oryapi: Kratos keeps this Manager's sessions, and serves these routes itself")
	}

	a := api{
		manager: m,
		parts:   parts.Of(m),
		mux:     http.NewServeMux(),
	}
	a.handle("/", func(http.ResponseWriter, *http.Request) error {
		return newRequestError(http.StatusNotFound, "There is no such endpoint.")
	})
	return a
}

// An endpoint either writes a successful response, or returns an error for writeError to send.
type endpoint func(http.ResponseWriter, *http.Request) error

// handle registers an endpoint for every method.
func (a api) handle(pattern string, serve endpoint) {
	a.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if err := serve(w, r); err != nil {
			writeError(w, r, err)
		}
	})
}

// byMethod holds the endpoints of one path. Its keys are GET, DELETE or PATCH.
type byMethod map[string]endpoint

// route registers the endpoints of a path, and answers any other method with 405.
//
// It does not leave the methods to the mux, which would send its 405 as plain text, and would
// serve HEAD like GET although one of the GET endpoints logs the user out.
func (a api) route(path string, endpoints byMethod) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodDelete, http.MethodPatch} {
		if endpoints[method] != nil {
			allowed = append(allowed, method)
		}
	}

	a.handle(path, func(w http.ResponseWriter, r *http.Request) error {
		serve := endpoints[r.Method]
		if serve == nil {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			return newRequestError(http.StatusMethodNotAllowed, "The endpoint does not take this method.")
		}
		return serve(w, r)
	})
}

// parseSessionID returns the session id in the request's path.
func parseSessionID(r *http.Request) (uuid.UUID, error) {
	id, err := uuid.Parse(r.PathValue("id"))
	if err != nil {
		return uuid.Nil, badRequest("The session id is not a UUID.")
	}
	return id, nil
}

// requestedPath returns the path that r had before any http.StripPrefix.
func requestedPath(r *http.Request) string {
	path, _, _ := strings.Cut(returnurl.Target(r), "?")
	return path
}
