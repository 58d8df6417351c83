package login

import (
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// Ory's SDKs ask for a flow, and then post to it by its id. Nothing is stored for one: the id's
// last byte says what was asked for, which is no more than a client may say in the query.

const (
	levelBits  = 0b011
	refreshBit = 0b100
)

type nativeFlow struct {
	ID           string    `json:"id"`
	Type         string    `json:"type"`
	State        string    `json:"state"`
	IssuedAt     time.Time `json:"issued_at"`
	ExpiresAt    time.Time `json:"expires_at"`
	RequestURL   string    `json:"request_url"`
	Refresh      bool      `json:"refresh"`
	RequestedAAL store.AAL `json:"requested_aal"`
	UI           struct {
		Action   string   `json:"action"`
		Method   string   `json:"method"`
		Nodes    []uiNode `json:"nodes"`
		Messages []uiText `json:"messages,omitempty"`
	} `json:"ui"`
}

type uiNode struct {
	Type       string `json:"type"`
	Group      string `json:"group"`
	Attributes struct {
		Name     string `json:"name"`
		Type     string `json:"type"`
		Value    string `json:"value,omitempty"`
		Required bool   `json:"required,omitempty"`
		Disabled bool   `json:"disabled"`
		NodeType string `json:"node_type"`
	} `json:"attributes"`
	Messages []uiText `json:"messages"`
	Meta     struct {
		Label uiText `json:"label"`
	} `json:"meta"`
}

// uiText has one of Kratos's ids, by which clients translate it.
type uiText struct {
	ID   int    `json:"id"`
	Text string `json:"text"`
	Type string `json:"type"`
}

func (f *Flow) startNativeFlow(w http.ResponseWriter, r *http.Request) error {
	intent, err := f.manager.LoginIntent(r)
	switch level := requestedLevel(r); {
	case err != nil:
		return err
	case intent.Ask == store.AAL0:
		oryerror.Error{
			Status: http.StatusBadRequest, ID: "session_already_available",
			Message: "You are signed in.", Reason: "Add refresh=true or aal=aal2 to authenticate again.",
		}.Write(w)
	case intent.Session == nil && level > store.AAL1:
		writeFailure(w, errEnded)
	default:
		id := uuid.New()
		if id[15] = byte(level); intent.Refresh {
			id[15] |= refreshBit
		}
		(&step{Flow: f, r: r, intent: intent}).writeNativeFlow(w, id.String(), nil)
	}
	return nil
}

// resumeNativeFlow returns the request's flow, if it names one, and the request with that flow's query.
func resumeNativeFlow(r *http.Request) (flowID string, _ *http.Request, _ error) {
	query := r.URL.Query()
	if !query.Has("flow") {
		return "", r, nil
	}
	id, err := uuid.Parse(query.Get("flow"))
	if err != nil {
		return "", nil, malformed("The parameter flow is not the id of a login flow.")
	}
	if query.Set("aal", store.AAL(id[15]&levelBits).String()); id[15]&refreshBit != 0 {
		query.Set("refresh", "true")
	}
	r = r.WithContext(r.Context())
	r.URL = new(*r.URL)
	r.URL.RawQuery = query.Encode()
	return id.String(), r, nil
}

// writeNativeFlow answers with the flow, and with 400 if it has failed.
func (s *step) writeNativeFlow(w http.ResponseWriter, id string, failed *failure) {
	p, failed := s.page(failed)
	if failed != nil && failed.retryAfter != 0 {
		writeFailure(w, failed)
		return
	}
	now, status := time.Now().UTC(), http.StatusOK
	flow := nativeFlow{
		ID: id, Type: "api", State: "choose_method", IssuedAt: now, ExpiresAt: now.Add(time.Hour),
		RequestURL: s.parts.Site.Absolute(s.r, "/self-service/login/api"), Refresh: s.intent.Refresh, RequestedAAL: max(requestedLevel(s.r), store.AAL1),
	}
	flow.UI.Action, flow.UI.Method, flow.UI.Nodes = s.parts.Site.Absolute(s.r, "/self-service/login?flow="+id), http.MethodPost, nodesOf(p)
	if failed != nil {
		status, flow.UI.Messages = http.StatusBadRequest, []uiText{{messageID(failed.kind, s.method), failed.text, "error"}}
	}
	writeJSON(w, status, flow)
}

func nodesOf(p Page) []uiNode {
	nodes := []uiNode{}
	add := func(group, name, inputType, value string, labelID int, label string) {
		n := uiNode{Type: "input", Group: group, Messages: []uiText{}}
		a := &n.Attributes
		a.NodeType, a.Name, a.Type, a.Value, a.Required = "input", name, inputType, value, inputType != "submit"
		n.Meta.Label = uiText{labelID, label, "info"}
		nodes = append(nodes, n)
	}
	if p.Password {
		add("default", "identifier", "text", p.Identifier, 1070004, "Username or e-mail address")
		add(store.MethodPassword, "password", "password", "", 1070001, "Password")
		add(store.MethodPassword, "method", "submit", store.MethodPassword, 1010001, "Sign in")
	}
	if p.TOTP {
		add(store.MethodTOTP, "totp_code", "text", "", 1010006, "Code from your authenticator app")
		add(store.MethodTOTP, "method", "submit", store.MethodTOTP, 1010009, "Verify")
	}
	if p.LookupSecret {
		add(store.MethodLookupSecret, "lookup_secret", "text", "", 1010007, "Recovery code")
		add(store.MethodLookupSecret, "method", "submit", store.MethodLookupSecret, 1010010, "Use recovery code")
	}
	return nodes
}

func messageID(kind, method string) int {
	switch {
	case kind == empty:
		return 4000002
	case kind != wrong:
		return 4000001 // a text of the server's own
	case method == store.MethodTOTP:
		return 4000008
	case method == store.MethodLookupSecret:
		return 4000016
	}
	return 4000006
}
