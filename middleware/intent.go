package middleware

import (
	"errors"
	"net/http"
	"slices"
	"strconv"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// Intent tells a login page what to do.
type Intent struct {
	// Ask is the level of the method to complete next. AAL1 means a first factor. AAL0
	// means none: send the user to ReturnTo. A page with no such method to offer should
	// say so, and not redirect.
	Ask store.AAL

	// Refresh says that the user must authenticate now, so an earlier login at an
	// identity provider will not do. With OpenID Connect, send prompt=login.
	Refresh bool

	// Session is nil if the page should call [Manager.Login]. Otherwise it should call
	// [Manager.Reauthenticate].
	Session *store.Session

	// ReturnTo is where to send the user once the method is complete. It is always
	// safe to redirect to. If more is needed, the gate there will say so.
	ReturnTo string
}

// LoginIntent reads the parameters refresh, aal and return_to from the URL's query,
// or from a form that the caller has already parsed. It never reads the body. A value
// that makes no sense is ignored, since the gates decide in any case.
//
// It returns a [*Refusal] if the store is unavailable, the request is cross-origin, or the
// browser says that a device's proof is delayed. Any other missing proof means no session.
func (m *Manager) LoginIntent(r *http.Request) (Intent, error) {
	query := r.URL.Query()
	param := func(name string) string {
		if query.Has(name) {
			return query.Get(name)
		}
		return r.PostForm.Get(name)
	}
	refresh, _ := strconv.ParseBool(param("refresh"))
	intent := Intent{Ask: store.AAL1, Refresh: refresh, ReturnTo: m.loginPage.ReturnTo(r, param("return_to"))}

	s, _ := m.stateOf(r, allSources)
	record, err := s.liveRecord(r.Context())
	if err != nil && (!errors.Is(err, ErrNoSession) || proofIsDelayed(err)) {
		return Intent{}, m.refuseCall(r, err)
	}
	if record == nil {
		return intent, nil
	}
	intent.Session = lifecycle.Copy(record)

	var level store.AAL
	_ = level.UnmarshalText([]byte(param("aal")))
	switch {
	case s.caller().recovered() && !isRead(r): // the form again, after its response was lost
		intent.Ask, intent.Refresh = store.AAL0, false
	case !record.Session.HasFirstFactor() || stepUpWasInVain(&record.Session, level):
	case refresh || record.Session.AAL < level:
		intent.Ask = max(level, store.AAL1)
	default:
		intent.Ask = store.AAL0
	}
	return intent, nil
}

// stepUpWasInVain reports whether the last method had the level but did not raise the
// session to it, because its only first factor has the same name. Asking for the level
// again would loop, so another first factor is asked for.
func stepUpWasInVain(s *store.Session, level store.AAL) bool {
	last := s.Methods[len(s.Methods)-1]
	if s.AAL >= level || last.Level() < level {
		return false
	}
	others := slices.DeleteFunc(slices.Clone(s.Methods), func(m store.Method) bool { return m.Name == last.Name })
	return !(&store.Session{Methods: others}).HasFirstFactor()
}
