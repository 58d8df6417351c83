package login

import (
	"net/http"
	"net/url"
	"time"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// flowLifetime is how long a flow says that it lasts.
const flowLifetime = time.Hour

// oryFlow is Kratos's JSON for a login flow. Ory's SDKs first ask for one, and then post the
// credentials to its id. A native flow ends in a token, and a browser flow ends in a cookie.
type oryFlow struct {
	ID           string    `json:"id"`
	Type         string    `json:"type"`
	State        string    `json:"state"`
	Active       string    `json:"active,omitempty"`
	IssuedAt     time.Time `json:"issued_at"`
	ExpiresAt    time.Time `json:"expires_at"`
	RequestURL   string    `json:"request_url"`
	ReturnTo     string    `json:"return_to,omitempty"`
	Refresh      bool      `json:"refresh"`
	RequestedAAL store.AAL `json:"requested_aal"`
	UI           uiForm    `json:"ui"`
}

// These are Kratos's answers to a request whose flow cannot be used.
var (
	noSuchFlow = oryerror.Error{
		Status:  http.StatusNotFound,
		Message: "There is no such login flow.",
		Reason:  "Start a new flow.",
	}
	flowExpired = oryerror.Error{
		Status:  http.StatusGone,
		ID:      "self_service_flow_expired",
		Message: "The login flow has expired.",
		Reason:  "Start a new flow.",
	}
)

// flowParamOf returns the parameter in which a request with this HTTP method names its flow.
func flowParamOf(r *http.Request) string {
	if r.Method == http.MethodPost {
		return "flow"
	}
	return "id"
}

// flowIDIn returns the id of the flow that a request names, or "".
func flowIDIn(r *http.Request) string {
	return r.URL.Query().Get(flowParamOf(r))
}

// withQuery returns a shallow copy of r that has another query.
func withQuery(r *http.Request, query url.Values) *http.Request {
	changed := r.WithContext(r.Context())
	changed.URL = new(*r.URL)
	changed.URL.RawQuery = query.Encode()
	return changed
}

// refuseFlow answers a request for a flow that could lead nowhere, and reports whether it has done so.
func (s *step) refuseFlow(w http.ResponseWriter) bool {
	if s.intent.Ask == store.AAL0 {
		oryerror.Error{
			Status:  http.StatusBadRequest,
			ID:      "session_already_available",
			Message: "You are signed in.",
			Reason:  "Add refresh=true or aal=aal2 to authenticate again.",
		}.Write(w)
		return true
	}

	if s.intent.Session == nil && s.level > store.AAL1 {
		writeFailure(w, errNeedsFirstFactor)
		return true
	}
	return false
}

// writeFlow answers with the flow. After a POST the status is 400, as in Kratos, even if a code has been sent.
func (s *step) writeFlow(w http.ResponseWriter, id string, failed *failure) {
	page, failed := s.page(failed)
	if failed != nil && failed.mustWait() {
		writeFailure(w, failed)
		return
	}

	now := time.Now().UTC()
	flow := oryFlow{
		ID:           id,
		Type:         "api",
		State:        "choose_method",
		IssuedAt:     now,
		ExpiresAt:    now.Add(flowLifetime),
		RequestURL:   s.parts.Site.Absolute(s.r, "/self-service/login/api"),
		Refresh:      s.intent.Refresh,
		RequestedAAL: max(s.level, s.intent.Ask, store.AAL1),
		UI: uiForm{
			Action: s.parts.Site.Absolute(s.r, "/self-service/login?flow="+id),
			Method: http.MethodPost,
			Nodes:  nodesOf(page),
		},
	}

	// A flow in which another method has just failed keeps that method's form.
	awaitsCode := page.Code && (failed == nil || s.method.name == store.MethodCode)
	if awaitsCode {
		flow.State = "sent_email"
		flow.Active = store.MethodCode
		flow.UI.Nodes = sentCodeNodes(page)
	}
	if isBrowserFlowID(id) {
		s.makeBrowserFlow(&flow)
	}

	switch {
	case failed != nil:
		flow.UI.Messages = []uiText{messageOf(failed, s.method)}
	case awaitsCode:
		flow.UI.Messages = []uiText{sentCodeMessage(page)}
	}

	// Ory's SDKs take any 200 to a POST for a session.
	status := http.StatusOK
	if s.r.Method == http.MethodPost {
		status = http.StatusBadRequest
	}
	writeJSON(w, status, flow)
}
