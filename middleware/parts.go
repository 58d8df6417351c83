package middleware

import (
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// hiddenParts gives the embedded field a name that is not exported.
type hiddenParts = parts.Hidden

// requestParts implements [parts.Requests].
type requestParts struct{ m *Manager }

func (h requestParts) Admit(r *http.Request, level store.AAL, highest bool) (*store.Session, error) {
	s, isNew := h.m.stateOf(r, allSources)
	d := s.decide(r.Context(), isNew, Policy{AAL: level, HighestAvailable: highest && h.m.cfg.AvailableAAL != nil})
	if d.cause != nil {
		d.atEndpoint = true
		return nil, h.m.refuse(r.Context(), r, d)
	}
	return lifecycle.Copy(d.record), nil
}

func (h requestParts) RenewCookie(w http.ResponseWriter, r *http.Request) {
	s, _ := h.m.stateOf(r, allSources)
	h.m.renewCookie(w, r, s.caller())
}

func (h requestParts) IsBrowser(r *http.Request) bool { return h.m.isBrowser(r) }

func (h requestParts) CheckOrigin(r *http.Request) error {
	if h.m.cookieMayCount(r) {
		return nil
	}
	return h.m.refuseCall(r, ErrCrossOrigin)
}

func (h requestParts) TurnAway(w http.ResponseWriter, r *http.Request, err error) {
	s, isNew := h.m.stateOf(r, allSources)
	h.m.turnAway(w, r, s, isNew, err)
}
