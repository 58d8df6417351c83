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
	s, isNew := h.m.scopeOf(r, allSources)
	v := h.m.decide(r.Context(), s, isNew, Policy{AAL: level, HighestAvailable: highest && h.m.cfg.AvailableAAL != nil})
	if v.cause != nil {
		v.atEndpoint = true
		return nil, h.m.refuse(r.Context(), r, v)
	}
	return lifecycle.Copy(v.record), nil
}

func (h requestParts) RenewCookie(w http.ResponseWriter, r *http.Request) {
	s, _ := h.m.scopeOf(r, allSources)
	h.m.renewCookie(w, r, s.credential)
}

func (h requestParts) IsBrowser(r *http.Request) bool { return h.m.isBrowser(r) }
