package middleware

import (
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// hiddenParts gives the embedded field a name that is not exported.
type hiddenParts = parts.Hidden

func (m *Manager) requestParts() parts.Requests {
	return parts.Requests{
		Admit: m.admit, IsBrowser: m.isBrowser, PassesOriginCheck: m.passesOriginCheck, Refuse: m.refuseCall,
		Gate: func(p parts.Policy, forms parts.FormKeeper) func(http.Handler) http.Handler {
			return m.require(Policy(p), forms)
		},
		RenewCookie: func(w http.ResponseWriter, r *http.Request) {
			s, _ := m.stateOf(r, allSources)
			m.renewCookie(w, r, s.caller())
		},
		TurnAway: func(w http.ResponseWriter, r *http.Request, err error) {
			s, isNew := m.stateOf(r, allSources)
			m.turnAway(w, r, s, isNew, err)
		},
	}
}

func (m *Manager) admit(r *http.Request, level store.AAL, highest bool) (*store.Session, error) {
	s, isNew := m.stateOf(r, allSources)
	d := s.decide(r.Context(), isNew, Policy{AAL: level, HighestAvailable: highest && m.cfg.AvailableAAL != nil})
	if d.cause != nil {
		d.atEndpoint = true
		return nil, m.refuse(r.Context(), r, d)
	}
	return lifecycle.Copy(d.record), nil
}
