package login

import (
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// Ory's SDKs first ask for a "native flow", and then post the credentials to that flow's id. Nothing
// is stored for a flow. The last byte of its id says which level was asked for, and whether it is a
// refresh. That needs no protection, because a client may say the same in the query.
const (
	flowByte   = 15
	levelBits  = 0b011
	refreshBit = 0b100
)

// nativeFlow is Kratos's JSON for a login flow.
type nativeFlow struct {
	ID           string    `json:"id"`
	Type         string    `json:"type"`
	State        string    `json:"state"`
	IssuedAt     time.Time `json:"issued_at"`
	ExpiresAt    time.Time `json:"expires_at"`
	RequestURL   string    `json:"request_url"`
	Refresh      bool      `json:"refresh"`
	RequestedAAL store.AAL `json:"requested_aal"`
	UI           uiForm    `json:"ui"`
}

// startNativeFlow answers a GET. If it returns an error, it has written no response.
func (f *Flow) startNativeFlow(w http.ResponseWriter, r *http.Request) error {
	intent, err := f.manager.LoginIntent(r)
	if err != nil {
		return err
	}

	if intent.Ask == store.AAL0 {
		oryerror.Error{
			Status:  http.StatusBadRequest,
			ID:      "session_already_available",
			Message: "You are signed in.",
			Reason:  "Add refresh=true or aal=aal2 to authenticate again.",
		}.Write(w)
		return nil
	}

	level := requestedLevel(r)
	if intent.Session == nil && level > store.AAL1 {
		writeFailure(w, errNeedsFirstFactor)
		return nil
	}

	s := &step{Flow: f, r: r, intent: intent}
	s.writeNativeFlow(w, newFlowID(level, intent.Refresh), nil)
	return nil
}

func newFlowID(level store.AAL, refresh bool) string {
	id := uuid.New()
	id[flowByte] = byte(level)
	if refresh {
		id[flowByte] |= refreshBit
	}
	return id.String()
}

// resumeNativeFlow returns the id of the flow that r names, and a copy of r whose query asks for what
// that flow asked for. If r names no flow, it returns "" and r itself.
func resumeNativeFlow(r *http.Request) (flowID string, resumed *http.Request, err error) {
	query := r.URL.Query()
	if !query.Has("flow") {
		return "", r, nil
	}

	id, err := uuid.Parse(query.Get("flow"))
	if err != nil {
		return "", nil, malformed("The parameter flow is not the id of a login flow.")
	}

	query.Set("aal", store.AAL(id[flowByte]&levelBits).String())
	if id[flowByte]&refreshBit != 0 {
		query.Set("refresh", "true")
	}

	resumed = r.WithContext(r.Context())
	resumed.URL = new(*r.URL)
	resumed.URL.RawQuery = query.Encode()
	return id.String(), resumed, nil
}

// writeNativeFlow answers with the flow. If the step has failed, the status is 400, as in Kratos.
func (s *step) writeNativeFlow(w http.ResponseWriter, id string, failed *failure) {
	page, failed := s.page(failed)
	if failed != nil && failed.mustWait() {
		writeFailure(w, failed)
		return
	}

	now := time.Now().UTC()
	flow := nativeFlow{
		ID:           id,
		Type:         "api",
		State:        "choose_method",
		IssuedAt:     now,
		ExpiresAt:    now.Add(time.Hour),
		RequestURL:   s.parts.Site.Absolute(s.r, "/self-service/login/api"),
		Refresh:      s.intent.Refresh,
		RequestedAAL: max(requestedLevel(s.r), s.intent.Ask, store.AAL1),
		UI: uiForm{
			Action: s.parts.Site.Absolute(s.r, "/self-service/login?flow="+id),
			Method: http.MethodPost,
			Nodes:  nodesOf(page),
		},
	}

	if failed == nil {
		writeJSON(w, http.StatusOK, flow)
		return
	}

	flow.UI.Messages = []uiText{messageOf(failed, s.method)}
	writeJSON(w, http.StatusBadRequest, flow)
}
