package login

import (
	"cmp"
	"net/http"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Ory's SDKs first ask for a "native flow", and then post the credentials to that flow's id. Nothing
// is stored for a flow until it asks for a code. The last byte of its id says which level was asked for,
// and whether it is a refresh. That needs no protection, because a client may say the same in the query.
const (
	flowByte   = 15
	levelBits  = 0b011
	refreshBit = 0b100
)

// showNativeFlow answers a GET, which starts a flow or fetches one again.
func (f *Flow) showNativeFlow(w http.ResponseWriter, r *http.Request) error {
	id, r, err := resumeNativeFlow(r)
	if err != nil {
		noSuchFlow.Write(w)
		return nil //nolint:nilerr // Kratos answers a GET of an unknown flow with 404, and not with 400.
	}

	s, err := f.newStep(r)
	if err != nil {
		return err
	}

	if err := s.identifyFlow(id); err != nil {
		return err
	}

	if !s.refuseFlow(w) {
		s.writeFlow(w, cmp.Or(id, newFlowID(s.level, s.intent.Refresh)), nil)
	}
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
	if !query.Has(flowParamOf(r)) {
		return "", r, nil
	}

	id, err := uuid.Parse(flowIDIn(r))
	if err != nil {
		return "", nil, malformed("The parameter flow is not the id of a login flow.")
	}

	query.Set("aal", store.AAL(id[flowByte]&levelBits).String())
	if id[flowByte]&refreshBit != 0 {
		query.Set("refresh", "true")
	}
	return id.String(), withQuery(r, query), nil
}
