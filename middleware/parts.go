package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// hiddenParts lets a Manager embed [parts.Hidden] under a name that is not exported.
type hiddenParts = parts.Hidden

// hideParts returns what the packages below this one may use of the Manager.
func (m *Manager) hideParts() hiddenParts {
	return parts.Hide(parts.Parts{
		Sessions:         m.sessions,
		Cookies:          m.cookies,
		Site:             m.site,
		Requests:         requests{m: m},
		Backend:          m.backend,
		Log:              m.log,
		LoginPage:        m.loginPage,
		ClientIP:         m.clientIP,
		HasClientIP:      m.cfg.ClientIP != nil,
		HasPendingLogins: m.cfg.SecondFactorWithin > 0,
		TrustsBrowsers:   m.cfg.TrustBrowserFor > 0,
	})
}

// requests implements [parts.Requests], which documents its methods. It is a type of its own so
// that the Manager does not export them.
type requests struct {
	m *Manager
}

func (q requests) Admit(r *http.Request, level store.AAL, highest bool) (*store.Session, error) {
	policy := Policy{
		AAL:              level,
		HighestAvailable: highest && q.m.cfg.AvailableAAL != nil,
	}

	s, isNew := q.m.stateOf(r, allSources)
	d := s.decide(r.Context(), r, isNew, policy)
	if d.cause != nil {
		d.atEndpoint = true
		return nil, q.m.refuse(r.Context(), r, d)
	}
	return lifecycle.Copy(d.record), nil
}

func (q requests) AdmitEvenIfPending(r *http.Request) (*store.Session, error) {
	s, isNew := q.m.stateOf(r, allSources)
	c := s.caller()

	record, _, err := s.confirmLive(r.Context(), c, isNew)
	if err != nil {
		return nil, q.m.refuse(r.Context(), r, decision{cause: err, source: c.source, atEndpoint: true})
	}
	return lifecycle.Copy(record), nil
}

func (q requests) Login(w http.ResponseWriter, r *http.Request, auth parts.Authentication) (parts.Grant, error) {
	grant, err := q.m.login(w, r, auth)
	return parts.Grant(grant), err
}

func (q requests) LoginToken(r *http.Request, auth parts.Authentication) (parts.Grant, error) {
	grant, err := q.m.loginToken(r, auth)
	return parts.Grant(grant), err
}

func (q requests) Reauthenticate(w http.ResponseWriter, r *http.Request, auth parts.Authentication) (parts.Grant, error) {
	grant, err := q.m.reauthenticate(w, r, auth)
	return parts.Grant(grant), err
}

func (q requests) Gate(p parts.Policy, forms parts.FormKeeper) func(http.Handler) http.Handler {
	return q.m.require(Policy(p), forms)
}

func (q requests) RenewCookie(w http.ResponseWriter, r *http.Request) {
	s, _ := q.m.stateOf(r, allSources)
	q.m.renewCookie(w, r, s.caller())
}

func (q requests) NamesOtherUser(r *http.Request) bool {
	s, _ := q.m.stateOf(r, allSources)
	record := s.caller().record
	return record != nil && s.namesOtherUser(r, record.Session.Identity.ID)
}

func (q requests) ContextOf(r *http.Request) context.Context {
	return q.m.contextOf(r)
}

func (q requests) IsBrowser(r *http.Request) bool {
	return q.m.isBrowser(r)
}

func (q requests) PassesOriginCheck(r *http.Request) bool {
	return q.m.passesOriginCheck(r)
}

func (q requests) Refuse(r *http.Request, cause error) error {
	return q.m.refuseCall(r, cause)
}

func (q requests) TurnAway(w http.ResponseWriter, r *http.Request, err error) {
	s, isNew := q.m.stateOf(r, allSources)
	q.m.turnAway(w, r, s, isNew, err)
}
