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

// Options configures [Public]. The zero value works.
type Options struct {
	// AAL is the level that whoami and the list of sessions ask for. The default is
	// Kratos's: the highest available if [middleware.Config.AvailableAAL] is set, and
	// otherwise aal1.
	AAL store.AAL

	// Tokenizer serves whoami's tokenize_as. Without one, that parameter is ignored.
	Tokenizer Tokenizer
}

// Tokenizer turns a session into a JWT. A *sessionjwt.Signer is one.
type Tokenizer interface {
	// Tokenize reports whether it knows the template.
	Tokenize(template string, s *store.Session) (jwt string, known bool, err error)
}

type public struct {
	api
	level     store.AAL
	tokenizer Tokenizer
}

// Public serves the routes that act on the caller's own sessions. Mount it on
// "/sessions", "/sessions/", "/self-service/logout" and "/self-service/logout/". It
// panics if opts.AAL is not a level.
//
// Whoami takes one parameter that Kratos's does not: "?aal=aal2" asks for at least that
// level. Do not point a proxy's forward auth at whoami, which judges the proxy's request and
// not the user's: use package forwardauth.
func Public(m *middleware.Manager, opts Options) http.Handler {
	if _, err := opts.AAL.MarshalText(); err != nil {
		panic("oryapi: Options.AAL: " + err.Error())
	}
	p := public{newAPI(m), opts.AAL, opts.Tokenizer}
	p.handle("/sessions/whoami", p.whoami)
	p.route("/sessions", map[string]endpoint{http.MethodGet: p.listOthers, http.MethodDelete: p.revokeOthers})
	p.route("/sessions/{id}", map[string]endpoint{http.MethodDelete: p.revokeOther})
	p.route("/self-service/logout/browser", map[string]endpoint{http.MethodGet: p.beginLogout})
	p.route("/self-service/logout", map[string]endpoint{http.MethodGet: p.finishLogout})
	p.route("/self-service/logout/api", map[string]endpoint{http.MethodDelete: p.logoutNative})
	return m.Load(p.mux)
}

// admit asks for Options.AAL, or for more.
func (p public) admit(r *http.Request, atLeast store.AAL) (*store.Session, error) {
	return p.Requests.Admit(r, max(p.level, atLeast), p.level == store.AAL0)
}

func (p public) whoami(w http.ResponseWriter, r *http.Request) error {
	var asked store.AAL
	if text := r.URL.Query().Get("aal"); text != "" && asked.UnmarshalText([]byte(text)) != nil {
		return badRequest("The aal parameter is not one of aal1, aal2 and aal3.")
	}
	session, err := p.admit(r, asked)
	if err != nil {
		return err
	}
	if template := r.URL.Query().Get("tokenize_as"); template != "" && p.tokenizer != nil {
		if err := p.tokenize(r, template, session); err != nil {
			return err
		}
	}
	p.Requests.RenewCookie(w, r)
	w.Header().Set("X-Kratos-Authenticated-Identity-Id", session.Identity.ID)
	return writeJSON(w, forOry(session))
}

const tokenizerFailed failurelog.Source = "sessiongate: oryapi.Options.Tokenizer failed"

// tokenize adds the member "tokenized" to session.
func (p public) tokenize(r *http.Request, template string, session *store.Session) error {
	jwt, known, err := p.tokenizer.Tokenize(template, session.Clone())
	if err != nil {
		return p.Sessions.Unavailable(r.Context(), tokenizerFailed, fmt.Errorf("oryapi: Options.Tokenizer: %w", err))
	} else if !known {
		return badRequest("The tokenize_as parameter names no template.")
	}
	var extra map[string]json.RawMessage
	if _ = json.Unmarshal([]byte(session.Extra), &extra); extra == nil { // it is empty or an object
		extra = map[string]json.RawMessage{}
	}
	extra["tokenized"], _ = json.Marshal(jwt) // a string always marshals
	text, err := json.Marshal(extra)
	session.Extra = store.Extra(text)
	return err
}

func (p public) listOthers(w http.ResponseWriter, r *http.Request) error {
	current, err := p.admit(r, store.AAL0)
	if err != nil {
		return err
	}
	sessions, err := p.manager.Sessions(r.Context(), current.Identity.ID)
	if err != nil {
		return err
	}
	return p.writeNewestFirst(w, r, slices.DeleteFunc(sessions, func(s *store.Session) bool { return s.ID == current.ID }))
}

func (p public) revokeOthers(w http.ResponseWriter, r *http.Request) error {
	current, err := p.caller(r)
	if err != nil {
		return err
	}
	count, err := p.manager.RevokeAll(r.Context(), current.Identity.ID, current.ID)
	if err != nil {
		return err
	}
	return writeJSON(w, map[string]int{"count": count})
}

func (p public) revokeOther(w http.ResponseWriter, r *http.Request) error {
	current, err := p.caller(r)
	if err != nil {
		return err
	}
	id, err := sessionID(r)
	if err != nil {
		return err
	}
	if id == current.ID {
		return badRequest("This is the current session. Log out to end it.")
	}
	return noContent(w, p.Sessions.RevokeOwned(r.Context(), current.Identity.ID, id))
}
