package login

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// API returns the login flow for clients that keep a token. A POST of the form's fields as JSON
// answers {"session_token", "session"}. It reads only header tokens, and sets no cookie.
//
// Mount it at /self-service/login/api and, for Ory's SDKs, at POST /self-service/login.
func (f *Flow) API() http.Handler {
	return detached(f.manager.Extract(middleware.Header, middleware.Bearer)(http.HandlerFunc(f.serveAPI)))
}

func (f *Flow) serveAPI(w http.ResponseWriter, r *http.Request) {
	caching.Forbid(w.Header())
	var err error
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		err = f.startNativeFlow(w, r)
	case http.MethodPost:
		err = f.takeJSON(w, r)
	default:
		w.Header().Set("Allow", allowedMethods)
		err = &badRequest{http.StatusMethodNotAllowed, "The login API takes GET and POST."}
	}
	if bad, ok := errors.AsType[*badRequest](err); ok {
		oryerror.Error{Status: bad.status, Message: "The request is malformed.", Reason: bad.text}.Write(w)
	} else if err != nil {
		f.parts.Requests.TurnAway(w, r, err)
	}
}

func (f *Flow) takeJSON(w http.ResponseWriter, r *http.Request) error {
	flowID, r, err := resumeNativeFlow(r)
	if err != nil {
		return err
	}
	s := &step{Flow: f, r: r}
	if s.credentials, err = readJSON(w, r); err != nil {
		return err
	}
	if s.intent, err = f.manager.LoginIntent(r); err != nil {
		return err
	}
	grant, err := s.completeForToken(w)
	if err == nil {
		writeJSON(w, http.StatusOK, struct {
			Token   string         `json:"session_token"`
			Session *store.Session `json:"session"`
		}{grant.Token, grant.Session})
	} else if failed := s.fail(err); flowID != "" && failed.retryAfter == 0 && failed != errEnded {
		s.writeNativeFlow(w, flowID, failed)
	} else {
		writeFailure(w, failed)
	}
	return nil
}

func (s *step) completeForToken(w http.ResponseWriter) (middleware.Grant, error) {
	if !s.isCode() && s.intent.Ask > store.AAL1 { // a 200 would pass for the level that was asked for
		return middleware.Grant{}, errNotOffered
	}
	t, err := s.takeTurn()
	if err != nil {
		return middleware.Grant{}, err
	}
	id, err := s.verify(t)
	if err != nil {
		return middleware.Grant{}, err
	}
	return s.grant(w, id, func(id store.Identity, method store.Method) (middleware.Grant, error) {
		return s.manager.LoginToken(s.r, id, method)
	})
}

func writeFailure(w http.ResponseWriter, failed *failure) {
	e := oryerror.Error{Status: http.StatusBadRequest, ID: "login_" + failed.kind, Message: failed.text, Reason: failed.text}
	switch failed.kind {
	case ended:
		e.ID, e.Message, e.Reason = "session_inactive", "There is no active session.", "Sign in with a password first."
	case notOffered:
		e.Reason = "A code needs aal=aal2 and an account that has that factor. A password cannot reach aal2."
	case unavailable:
		e.ID = oryerror.Unavailable.ID
	}
	if failed.isWrongTry() || failed.kind == ended {
		e.Status = http.StatusUnauthorized
		w.Header().Set("Www-Authenticate", "Bearer")
	}
	e.Status = failed.status(w.Header(), e.Status)
	e.Write(w)
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // a client that has gone cannot be told
}
