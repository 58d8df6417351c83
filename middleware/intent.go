package middleware

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// An Intent tells a login page what to ask the user for.
type Intent struct {
	// Ask is the level of the method that the user is to complete next. AAL1 means a first factor,
	// such as a password. AAL0 means that nothing is needed, and the page should send the user to
	// ReturnTo. If the page has no method of that level to offer, it should say so. It must not
	// redirect, because the gate would send the user straight back.
	Ask store.AAL

	// Refresh says that the user must authenticate now, so an earlier login at an identity provider
	// will not do. With OpenID Connect, send prompt=login.
	Refresh bool

	// Session is the request's live or pending session, or nil. Once the page has checked the credentials,
	// it calls [Manager.Reauthenticate] if they belong to this session's user. If they belong to
	// someone else, or if Session is nil, it calls [Manager.Login].
	Session *store.Session

	// ReturnTo is where to send the user once the method is complete. It is always safe to
	// redirect to. If that page needs more, its gate will send the user back.
	ReturnTo string

	// Pending says that Session is a login that waits for its second factor, so its user is not yet
	// signed in. See [Config.SecondFactorWithin].
	Pending bool
}

// LoginIntent works out what a login page should ask for. It reads the parameters refresh, aal and
// return_to from the URL's query, or from a form that the caller has already parsed. It never reads
// the body. It ignores a value that makes no sense, since the gates have the last word in any case.
//
// It returns a [*Refusal] if the store is unavailable, if the request is cross-origin, or if the
// browser says that its device's proof is delayed. A bound session that lacks its proof for any
// other reason counts as no session.
func (m *Manager) LoginIntent(r *http.Request) (Intent, error) {
	params := loginParamsOf(r)
	intent := Intent{
		Ask:      store.AAL1,
		Refresh:  params.refresh,
		ReturnTo: m.loginPage.ReturnTo(r, params.returnTo),
	}

	s, _ := m.stateOf(r, allSources)
	record, err := s.liveRecord(r.Context())
	signingInHelps := errors.Is(err, ErrNoSession) && !deviceProofIsDelayed(err)
	if err != nil && !signingInHelps {
		return Intent{}, m.refuseCall(r, err)
	}
	if record == nil {
		return intent, nil
	}
	intent.Session = lifecycle.Copy(record)

	// A pending login needs its second factor, whatever the parameters say.
	if lifecycle.IsPending(record) {
		intent.Pending = true
		intent.Ask = levelToAskFor(&record.Session, loginParams{level: store.AAL2})
		return intent, nil
	}

	// The browser is sending a form again whose response it lost. That form has already done its work.
	if s.caller().isRecovered() && !isRead(r) {
		intent.Ask = store.AAL0
		intent.Refresh = false
		return intent, nil
	}

	intent.Ask = levelToAskFor(&record.Session, params)
	return intent, nil
}

// loginParams are the parameters with which a gate sends a browser to the login page.
type loginParams struct {
	refresh  bool
	level    store.AAL
	returnTo string
}

// loginParamsOf reads the parameters. One that is missing or malformed is left at zero.
func loginParamsOf(r *http.Request) loginParams {
	query := r.URL.Query()

	var params loginParams
	params.refresh, _ = strconv.ParseBool(queryOrForm(query, r.PostForm, "refresh"))
	params.returnTo = queryOrForm(query, r.PostForm, "return_to")
	_ = params.level.UnmarshalText([]byte(queryOrForm(query, r.PostForm, "aal")))
	return params
}

func queryOrForm(query, form url.Values, name string) string {
	if query.Has(name) {
		return query.Get(name)
	}
	return form.Get(name)
}

// levelToAskFor returns [Intent.Ask] for a user who has a live session.
func levelToAskFor(session *store.Session, params loginParams) store.AAL {
	// A second factor raises the level only on top of a first factor.
	if !session.HasFirstFactor() || stepUpWasInVain(session, params.level) {
		return store.AAL1
	}

	if params.refresh || session.AAL < params.level {
		return max(params.level, store.AAL1)
	}
	return store.AAL0
}

// stepUpWasInVain reports whether the session's last method had the level but did not raise the
// session to it. That happens if the session's only first factor has the same name as that method,
// since one method cannot count twice. Asking for the level again would go round in a loop.
func stepUpWasInVain(session *store.Session, level store.AAL) bool {
	last := session.Methods[len(session.Methods)-1]
	if session.AAL >= level || last.Level() < level {
		return false
	}

	var withoutLast store.Session
	for _, method := range session.Methods {
		if method.Name != last.Name {
			withoutLast.Methods = append(withoutLast.Methods, method)
		}
	}
	return !withoutLast.HasFirstFactor()
}
