package login

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
)

// API returns the login flow for clients that keep a token, such as mobile apps. A client posts the
// form's fields as a JSON object, and gets back {"session_token", "session"}. The API finds a session
// only by a token in a header, and never sets a cookie.
//
// If the login waits for a second factor, the session has no "identity". The client then posts the code
// with that token, and gets a new one.
//
// A sent code or a passkey needs one of Ory's native flows, which a GET starts.
//
// Mount it at /self-service/login/api. For Ory's SDKs, also mount it at POST /self-service/login and
// GET /self-service/login/flows. With [Options.JSON], a request there that names a browser flow is
// served as [Flow.Browser] would serve it, with cookies and without a token.
func (f *Flow) API() http.Handler {
	tokensOnly := f.manager.Extract(middleware.Header, middleware.Bearer)
	cookieOnly := f.manager.Extract(middleware.Cookie)

	forTokens := tokensOnly(http.HandlerFunc(f.serveAPI))
	forBrowserFlows := cookieOnly(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.serveScript(w, r, flowIDIn(r))
	}))

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if f.opts.JSON && isBrowserFlowID(flowIDIn(r)) {
			forBrowserFlows.ServeHTTP(w, r)
			return
		}
		forTokens.ServeHTTP(w, r)
	})
}

func (f *Flow) serveAPI(w http.ResponseWriter, r *http.Request) {
	f.serveJSON(w, r, f.showNativeFlow, f.takeJSON)
}

// A jsonHandler answers a request with JSON. If it returns an error, it has written no response.
type jsonHandler func(http.ResponseWriter, *http.Request) error

// serveJSON calls the handler for the request's method, and answers its error with Ory's error JSON.
func (f *Flow) serveJSON(w http.ResponseWriter, r *http.Request, get, post jsonHandler) {
	caching.Forbid(w.Header())

	var err error
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		err = get(w, r)
	case http.MethodPost:
		err = post(w, r)
	default:
		w.Header().Set("Allow", allowedMethods)
		err = &badRequest{status: http.StatusMethodNotAllowed, text: "The login API takes GET and POST."}
	}
	if err == nil {
		return
	}

	if bad, ok := errors.AsType[*badRequest](err); ok {
		oryerror.Error{Status: bad.status, Message: "The request is malformed.", Reason: bad.text}.Write(w)
		return
	}
	f.parts.Requests.TurnAway(w, r, err)
}

// tokenAnswer is the API's answer to a right secret.
type tokenAnswer struct {
	Token   string          `json:"session_token"`
	Session json.RawMessage `json:"session"`
}

// answerOf leaves the identity out of a pending session, as Kratos does. Whoever has only the password
// is not to learn the user's traits.
func answerOf(grant parts.Grant) (tokenAnswer, error) {
	session, err := json.Marshal(grant.Session)
	if err != nil || !grant.Pending {
		return tokenAnswer{Token: grant.Token, Session: session}, err
	}

	var members map[string]json.RawMessage
	if err := json.Unmarshal(session, &members); err != nil {
		return tokenAnswer{}, err
	}
	delete(members, "identity")

	session, err = json.Marshal(members)
	return tokenAnswer{Token: grant.Token, Session: session}, err
}

// errNeedsFirstFactor refuses a client that asks for aal2 without a session. It is a kind of errEnded
// that only the API tells apart.
var errNeedsFirstFactor = &failure{kind: failedEnded, text: "Sign in with a password first, without aal=aal2."}

// takeJSON answers a POST from a client that keeps a token.
func (f *Flow) takeJSON(w http.ResponseWriter, r *http.Request) error {
	flowID, r, err := resumeNativeFlow(r)
	if err != nil {
		return err
	}
	fields, err := f.readFields(w, r, jsonType)
	if err != nil {
		return err
	}
	s, err := f.newJSONPost(r, fields)
	if err != nil {
		return err
	}

	// The API takes aal and refresh only from the query, so the fields are set once those have been read.
	setPostForm(s.r, fields)

	if err := s.identifyFlow(flowID); err != nil {
		return err
	}

	switch {
	case s.wantsChallenge:
		s.writeChallenge(w)
	case s.wantsCode:
		s.sendCodeToFlow(w, flowID)
	default:
		s.writeToken(w, flowID)
	}
	return nil
}

// sendCodeToFlow answers a native flow that asks for a code.
func (s *step) sendCodeToFlow(w http.ResponseWriter, flowID string) {
	defer s.sendUnsent()

	reservation, err := s.reserve()
	if err == nil {
		err = s.sendCode(reservation)
	}

	if err := s.forgiveRepeatedRequest(err); err != nil {
		s.failInJSON(w, flowID, err)
		return
	}
	s.writeFlow(w, flowID, nil)
}

// writeToken checks the secret, and answers with a token or with the failure.
func (s *step) writeToken(w http.ResponseWriter, flowID string) {
	answer, err := s.completeForToken(w)
	if err != nil {
		s.failInJSON(w, flowID, err)
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

func (s *step) completeForToken(w http.ResponseWriter) (tokenAnswer, error) {
	reservation, err := s.reserve()
	if err != nil {
		return tokenAnswer{}, err
	}
	id, err := s.verify(reservation)
	if err != nil {
		return tokenAnswer{}, err
	}

	grant, err := s.grant(w, id, func(auth parts.Authentication) (parts.Grant, error) {
		return s.parts.Requests.LoginToken(s.r, auth)
	})
	if err != nil {
		return tokenAnswer{}, err
	}
	return answerOf(grant)
}

// failInJSON answers a form that has failed. flowID is empty unless the request has named a flow.
func (s *step) failInJSON(w http.ResponseWriter, flowID string, err error) {
	failed := s.fail(err)

	// If the user can correct the form, Ory's SDKs expect the flow again, with a message in it.
	if flowID != "" && !failed.mustWait() && failed.kind != failedEnded {
		s.writeFlow(w, flowID, failed)
		return
	}
	writeFailure(w, failed)
}

// writeFailure answers with Ory's error JSON.
func writeFailure(w http.ResponseWriter, failed *failure) {
	e := oryerror.Error{
		Status:  http.StatusBadRequest,
		ID:      "login_" + failed.kind,
		Message: failed.text,
		Reason:  failed.text,
	}

	switch {
	case failed == errNeedsFirstFactor:
		e.ID = "session_aal1_required"
		e.Message = "A second factor needs an active session."
	case failed.kind == failedEnded:
		e.ID = "session_inactive"
		e.Message = "There is no active session."
		e.Reason = "Sign in with a password first."
	case failed.kind == failedNotOffered:
		e.Reason = "A second factor needs aal=aal2 and an account that has it. A first factor cannot reach aal2."
	case failed.kind == failedUnavailable:
		e.ID = oryerror.Unavailable.ID
	}

	switch {
	case failed.mustWait():
		e.Status = failed.askToWait(w.Header())
	case failed.isRejection() || failed.kind == failedEnded:
		e.Status = http.StatusUnauthorized
		w.Header().Set("Www-Authenticate", "Bearer")
	}
	e.Write(w)
}

func writeJSON[T tokenAnswer | cookieAnswer | challengeAnswer | oryFlow](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)

	// This fails only if the client has gone, and then there is nobody to tell.
	_ = json.NewEncoder(w).Encode(body)
}
