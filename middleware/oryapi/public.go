package oryapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Options configures [Public]. The zero value is valid.
type Options struct {
	// AAL is the level that a session needs for /sessions/whoami and for listing the user's
	// other sessions. The default is the same as in Kratos: the user's highest available level
	// if [middleware.Config.AvailableAAL] is set, and otherwise aal1.
	AAL store.AAL

	// Tokenizer makes the JWT that a client asks for with the tokenize_as parameter of
	// /sessions/whoami. If Tokenizer is nil, that parameter is ignored.
	Tokenizer Tokenizer
}

// A Tokenizer turns a session into a JWT. It must be safe for concurrent use. The Signer of
// package sessionjwt is a Tokenizer.
type Tokenizer interface {
	// Tokenize returns a JWT for s. The template is the value of the tokenize_as parameter. If
	// known is false the client gets 400, and if err is not nil it gets 503.
	Tokenize(template string, s *store.Session) (jwt string, known bool, err error)
}

const tokenizerFailed failurelog.Source = "sessiongate: oryapi.Options.Tokenizer failed"

// publicAPI serves the routes of [Public].
type publicAPI struct {
	api
	opts Options
}

// Public returns a handler for the routes that act on the caller's own sessions. Mount it at
// "/sessions", "/sessions/", "/self-service/logout" and "/self-service/logout/". Public panics if
// m is nil, if Kratos keeps the sessions of m, or if opts.AAL is not a level.
//
// The route /sessions/whoami takes one parameter that it does not take in Kratos: "?aal=aal2"
// requires at least that level. Do not point a proxy's forward auth at that route, because it
// would judge the proxy's request and not the user's. Use package forwardauth for that.
func Public(m *middleware.Manager, opts Options) http.Handler {
	if _, err := opts.AAL.MarshalText(); err != nil {
		panic("oryapi: Options.AAL: " + err.Error())
	}

	p := publicAPI{api: newAPI(m), opts: opts}
	p.handle("/sessions/whoami", p.whoami)
	p.route("/sessions", byMethod{
		http.MethodGet:    p.listOthers,
		http.MethodDelete: p.revokeOthers,
	})
	p.route("/sessions/{id}", byMethod{http.MethodDelete: p.revokeOther})
	p.route("/self-service/logout/browser", byMethod{http.MethodGet: p.beginLogout})
	p.route("/self-service/logout", byMethod{http.MethodGet: p.finishLogout})
	p.route("/self-service/logout/api", byMethod{http.MethodDelete: p.logoutNative})

	return m.Load(p.mux)
}

// currentSession returns the request's session, whatever its level.
func (p publicAPI) currentSession(r *http.Request) (*store.Session, error) {
	return p.parts.Requests.Admit(r, store.AAL1, false)
}

// sessionAtLevel returns the request's session if it meets both Options.AAL and atLeast.
func (p publicAPI) sessionAtLevel(r *http.Request, atLeast store.AAL) (*store.Session, error) {
	highestAvailable := p.opts.AAL == store.AAL0
	return p.parts.Requests.Admit(r, max(p.opts.AAL, atLeast), highestAvailable)
}

// whoami sends the request's session.
func (p publicAPI) whoami(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()

	var level store.AAL
	if text := query.Get("aal"); text != "" {
		if err := level.UnmarshalText([]byte(text)); err != nil {
			return badRequest("The aal parameter is not one of aal1, aal2 and aal3.")
		}
	}

	session, err := p.sessionAtLevel(r, level)
	if err != nil {
		return err
	}

	template := query.Get("tokenize_as")
	if template != "" && p.opts.Tokenizer != nil {
		if err := p.tokenize(r, template, session); err != nil {
			return err
		}
	}

	p.parts.Requests.RenewCookie(w, r)
	w.Header().Set("X-Kratos-Authenticated-Identity-Id", session.Identity.ID)
	return writeSession(w, session)
}

// tokenize makes a JWT for session, and adds it to the session's JSON as the member "tokenized".
func (p publicAPI) tokenize(r *http.Request, template string, session *store.Session) error {
	jwt, known, err := p.opts.Tokenizer.Tokenize(template, session.Clone())
	if err != nil {
		err = fmt.Errorf("oryapi: Options.Tokenizer: %w", err)
		return p.parts.Sessions.Unavailable(r.Context(), tokenizerFailed, err)
	}
	if !known {
		return badRequest("The tokenize_as parameter names no template.")
	}

	// Extra is either a JSON object or empty. If it is empty, Unmarshal fails and leaves the map nil.
	var members map[string]json.RawMessage
	_ = json.Unmarshal([]byte(session.Extra), &members)
	if members == nil {
		members = map[string]json.RawMessage{}
	}
	members["tokenized"], _ = json.Marshal(jwt) // Marshaling a string cannot fail.

	extra, err := json.Marshal(members)
	if err != nil {
		return err
	}
	session.Extra = store.Extra(extra)
	return nil
}

// listOthers sends one page of the user's live sessions, without the current one.
func (p publicAPI) listOthers(w http.ResponseWriter, r *http.Request) error {
	current, err := p.sessionAtLevel(r, store.AAL0)
	if err != nil {
		return err
	}

	sessions, err := p.manager.Sessions(r.Context(), current.Identity.ID)
	if err != nil {
		return err
	}

	others := slices.DeleteFunc(sessions, func(s *store.Session) bool {
		return s.ID == current.ID
	})
	return p.writeNewestFirst(w, r, others)
}

// revokeOthers revokes all the user's sessions except the current one, and sends their number.
func (p publicAPI) revokeOthers(w http.ResponseWriter, r *http.Request) error {
	current, err := p.currentSession(r)
	if err != nil {
		return err
	}

	count, err := p.manager.RevokeAll(r.Context(), current.Identity.ID, current.ID)
	if err != nil {
		return err
	}
	return writeJSON(w, map[string]int{"count": count})
}

// revokeOther revokes one of the user's other sessions. It also answers 204 for an id that is
// unknown or belongs to another user, so the response does not reveal which ids exist.
func (p publicAPI) revokeOther(w http.ResponseWriter, r *http.Request) error {
	current, err := p.currentSession(r)
	if err != nil {
		return err
	}

	id, err := parseSessionID(r)
	if err != nil {
		return err
	}
	if id == current.ID {
		return badRequest("This is the current session. Log out to end it.")
	}

	if err := p.parts.Sessions.RevokeOwned(r.Context(), current.Identity.ID, id); err != nil {
		return err
	}

	w.WriteHeader(http.StatusNoContent)
	return nil
}
