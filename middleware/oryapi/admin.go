package oryapi

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// adminAPI serves the routes of [Admin].
type adminAPI struct {
	api
}

// Admin returns a handler for the routes under "/admin/", which list, extend and revoke anyone's
// sessions. The handler calls authorize for every request, possibly from several goroutines at
// once, and answers 401 if it returns false.
//
// Admin panics if m or authorize is nil, or if Kratos keeps the sessions of m.
func Admin(m *middleware.Manager, authorize func(*http.Request) bool) http.Handler {
	if authorize == nil {
		panic("oryapi: Admin needs an authorize function")
	}

	a := adminAPI{api: newAPI(m)}
	a.route("/admin/sessions", byMethod{
		http.MethodGet: a.listAll,
	})
	a.route("/admin/sessions/{id}", byMethod{
		http.MethodGet:    a.get,
		http.MethodDelete: a.revoke,
	})
	a.route("/admin/sessions/{id}/extend", byMethod{
		http.MethodPatch: a.extend,
	})
	a.route("/admin/identities/{id}/sessions", byMethod{
		http.MethodGet:    a.listForIdentity,
		http.MethodDelete: a.revokeForIdentity,
	})

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !authorize(r) {
			w.Header().Set("Www-Authenticate", "Bearer")
			const reason = "The request is not authorized for the admin API."
			newRequestError(http.StatusUnauthorized, reason).write(w)
			return
		}
		a.mux.ServeHTTP(w, r)
	})
}

// listAll sends one page of the sessions of all identities, in no particular order.
func (a adminAPI) listAll(w http.ResponseWriter, r *http.Request) error {
	size, err := parsePageSize(r)
	if err != nil {
		return err
	}
	filter, err := parseActiveFilter(r)
	if err != nil {
		return err
	}
	expand, err := parseExpansion(r)
	if err != nil {
		return err
	}
	skip, err := parsePagesToSkip(r)
	if err != nil || skip > 0 {
		return badRequest("This list has no order, so it takes page_token and not page.")
	}

	page, next, err := a.readPage(r.Context(), r.URL.Query().Get("page_token"), size, filter)
	if err != nil {
		return err
	}

	for _, session := range page {
		expand.apply(session)
	}
	return a.writePage(w, r, page, size, next)
}

// readPage lists sessions from cursor on, until size of them have passed the filter or the store
// has no more. It also returns the cursor of the next page, which is empty after the last.
func (a adminAPI) readPage(
	ctx context.Context,
	cursor string,
	size int,
	filter activeFilter,
) ([]*store.Session, string, error) {
	var page []*store.Session
	for {
		query := store.ListQuery{Cursor: cursor, Limit: size - len(page)}
		sessions, next, err := a.parts.Sessions.List(ctx, query)
		if errors.Is(err, store.ErrBadCursor) {
			return nil, "", errBadPageToken
		}
		if err != nil {
			return nil, "", err
		}

		page = append(page, filter.apply(sessions)...)
		if next == "" || len(page) >= size {
			return page, next, nil
		}
		cursor = next
	}
}

// get sends one session, which may have been revoked.
func (a adminAPI) get(w http.ResponseWriter, r *http.Request) error {
	id, err := parseSessionID(r)
	if err != nil {
		return err
	}
	expand, err := parseExpansion(r)
	if err != nil {
		return err
	}

	session, err := a.parts.Sessions.Get(r.Context(), id)
	if err != nil {
		return err
	}

	expand.apply(session)
	return writeSession(w, session)
}

func (a adminAPI) revoke(w http.ResponseWriter, r *http.Request) error {
	id, err := parseSessionID(r)
	if err != nil {
		return err
	}

	if err := a.manager.Revoke(a.parts.Requests.ContextOf(r), id); err != nil {
		return err
	}

	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (a adminAPI) extend(w http.ResponseWriter, r *http.Request) error {
	id, err := parseSessionID(r)
	if err != nil {
		return err
	}

	session, err := a.manager.Extend(r.Context(), id)
	if err != nil {
		return err
	}
	return writeSession(w, session)
}

// listForIdentity sends one page of an identity's sessions, newest first.
func (a adminAPI) listForIdentity(w http.ResponseWriter, r *http.Request) error {
	id, err := parseIdentityID(r)
	if err != nil {
		return err
	}
	filter, err := parseActiveFilter(r)
	if err != nil {
		return err
	}

	sessions, _, err := a.parts.Sessions.List(r.Context(), store.ListQuery{Owner: store.OwnerOf(id)})
	if err != nil {
		return err
	}
	return a.writeNewestFirst(w, r, filter.apply(sessions))
}

// revokeForIdentity revokes all the sessions of an identity.
func (a adminAPI) revokeForIdentity(w http.ResponseWriter, r *http.Request) error {
	id, err := parseIdentityID(r)
	if err != nil {
		return err
	}

	count, err := a.manager.RevokeAll(a.parts.Requests.ContextOf(r), id)
	if err != nil {
		return err
	}
	if count == 0 {
		return newRequestError(http.StatusNotFound, "The identity has no live session.")
	}

	w.WriteHeader(http.StatusNoContent)
	return nil
}

// parseIdentityID returns the identity id in the request's path.
func parseIdentityID(r *http.Request) (string, error) {
	identity := store.Identity{ID: r.PathValue("id")}
	if _, err := identity.Checked(); err != nil {
		return "", badRequest("The " + err.Error() + ".")
	}
	return identity.ID, nil
}

// An activeFilter is the "active" parameter of a list. The zero value keeps every session.
type activeFilter struct {
	isSet  bool
	active bool
}

func parseActiveFilter(r *http.Request) (activeFilter, error) {
	text := r.URL.Query().Get("active")
	if text == "" {
		return activeFilter{}, nil
	}

	active, err := strconv.ParseBool(text)
	if err != nil {
		return activeFilter{}, badRequest("The active parameter is neither true nor false.")
	}
	return activeFilter{isSet: true, active: active}, nil
}

// apply removes the sessions that do not match f, and returns the modified slice.
func (f activeFilter) apply(sessions []*store.Session) []*store.Session {
	if !f.isSet {
		return sessions
	}
	return slices.DeleteFunc(sessions, func(s *store.Session) bool {
		return s.Active != f.active
	})
}

// An expansion is the "expand" parameter, which names the optional parts of a session to send.
type expansion struct {
	identity bool
	devices  bool
}

// parseExpansion accepts both a repeated parameter and a list with commas.
func parseExpansion(r *http.Request) (expansion, error) {
	var e expansion
	for _, value := range r.URL.Query()["expand"] {
		for name := range strings.SplitSeq(strings.ToLower(value), ",") {
			switch name {
			case "identity":
				e.identity = true
			case "devices":
				e.devices = true
			case "":
				// An empty name asks for nothing.
			default:
				return expansion{}, badRequest("The expand parameter is neither identity nor devices.")
			}
		}
	}
	return e, nil
}

// apply clears the parts of s that were not asked for.
func (e expansion) apply(s *store.Session) {
	if !e.identity {
		s.Identity = store.Identity{}
	}
	if !e.devices {
		s.Devices = nil
	}
}
