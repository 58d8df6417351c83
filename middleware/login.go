package middleware

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// A Grant is the result of a login or a reauthentication.
type Grant struct {
	// Session is a copy of the session that has just authenticated.
	Session *store.Session

	// Token is what the client must send from now on. It is empty if the session is in a cookie.
	Token string

	// Pending says that the user is not yet signed in, because the login waits for its second factor.
	// Send a browser to the login page, which will ask for it. See [Config.SecondFactorWithin].
	Pending bool
}

// Login starts a session for a user who has completed method, and sets the session cookie. The
// application must have checked the user's credentials.
//
// Login revokes the session that the browser held before, and the user's oldest sessions beyond
// [Config.MaxSessions]. If the browser was a visitor, its values move into the new session. If
// [Config.DeviceBindingPath] is set, Login invites the browser to bind the session to its device.
//
// With [Config.SecondFactorWithin], the login may be only pending, which the Grant reports. The limit
// on sessions and the invitation then wait until [Manager.Reauthenticate] completes it. In a browser
// that the user has trusted, the session starts at aal2 instead. See [Manager.TrustBrowser].
//
// Login returns a [*Refusal] if the request is cross-origin, or if the store or AvailableAAL fails. It
// returns [store.ErrIdentityInactive] if the identity is not active.
func (m *Manager) Login(w http.ResponseWriter, r *http.Request, id store.Identity, method store.Method) (Grant, error) {
	return m.login(w, r, parts.Authentication{Identity: id, Method: method})
}

func (m *Manager) login(w http.ResponseWriter, r *http.Request, auth parts.Authentication) (Grant, error) {
	if err := m.backend.ReadOnly; err != nil {
		return Grant{}, err
	}
	if !m.passesOriginCheck(r) {
		return Grant{}, m.refuseCall(r, ErrCrossOrigin)
	}

	// This request may itself have started a session or made a visitor, so the cookies that the
	// response is about to set count as well as those that were sent.
	sentCookies := r.Header["Cookie"]
	lock := lockRequest(w, r)
	latestCookies := cookie.After(sentCookies, w.Header())
	lock.Unlock()

	login := m.newLogin(r, auth)
	heldKeys := m.cookies.Keys(slices.Concat(sentCookies, latestCookies))
	login.Replaces = m.devices.WithAbandoned(r.Context(), heldKeys, sentCookies)
	login.Visitor = m.cookies.Visitor(latestCookies).Key()
	login.Trust = m.trustIn(latestCookies, auth.Identity.ID)

	s := m.loadedState(r)
	started, err := m.sessions.Start(m.contextOf(r), login)
	if err != nil {
		return Grant{}, m.refuseCall(r, err)
	}

	lock = lockRequest(w, r)
	defer lock.Unlock()

	if s != nil {
		s.setSession(started.Record, Cookie)
	}
	dropRevoked(r.Context(), login.Replaces)

	m.cookies.RemoveVisitor(w.Header(), sentCookies)
	m.cookies.ResealTrusts(w.Header(), sentCookies)
	grant, err := m.grantCookie(w, r, started)
	if err != nil {
		return Grant{}, err
	}

	m.devices.Withdraw(w.Header(), sentCookies)
	if !grant.Pending {
		m.devices.Offer(w.Header(), started.Record)
	}
	return grant, nil
}

// LoginToken is like [Manager.Login] for API clients. It returns the session's token in the Grant,
// and neither reads nor sets a cookie, so it never skips a second factor. The rest of the request sees
// the new session, unless the request already had a live one.
func (m *Manager) LoginToken(r *http.Request, id store.Identity, method store.Method) (Grant, error) {
	return m.loginToken(r, parts.Authentication{Identity: id, Method: method})
}

func (m *Manager) loginToken(r *http.Request, auth parts.Authentication) (Grant, error) {
	if err := m.backend.ReadOnly; err != nil {
		return Grant{}, err
	}

	started, err := m.sessions.Start(m.contextOf(r), m.newLogin(r, auth))
	if err != nil {
		return Grant{}, m.refuseCall(r, err)
	}

	lock := lockRequest(nil, r)
	defer lock.Unlock()

	s := m.loadedState(r)
	if s != nil && s.caller().record == nil {
		// The session counts as if it had come in whichever token headers the route accepts.
		source := cmp.Or(s.sources&tokenSources, Header)
		s.setSession(started.Record, source)
	}
	return grantToken(started), nil
}

// newLogin describes a login that replaces no session and takes over no visitor.
func (m *Manager) newLogin(r *http.Request, auth parts.Authentication) lifecycle.Login {
	auth.ChoosesLifetime = true
	login := lifecycle.Login{
		Identity:       auth.Identity,
		Authentication: m.authentication(r, auth),
	}

	if m.cfg.AvailableAAL != nil {
		login.HasSecondFactor = func(id store.Identity) (bool, error) {
			available, err := m.availableAAL(r.Context(), id)
			return available >= store.AAL2, err
		}
	}
	return login
}

func (m *Manager) authentication(r *http.Request, auth parts.Authentication) lifecycle.Authentication {
	described := lifecycle.Authentication{
		Method:    auth.Method,
		IPAddress: m.clientIP(r),
		UserAgent: r.UserAgent(),
		Confirm:   auth.Confirm,
	}

	if auth.ChoosesLifetime && m.cfg.Lifetime != nil {
		described.Lifetime = func(id store.Identity) reserved.Lifetime {
			usual := Lifetime(m.sessions.Usual())
			return reserved.Lifetime(m.cfg.Lifetime(r, id, usual))
		}
	}
	return described
}

// grantCookie gives a browser its session's new token, in the cookie. The request must be locked.
func (m *Manager) grantCookie(w http.ResponseWriter, r *http.Request, granted lifecycle.Grant) (Grant, error) {
	if err := m.setSessionCookie(w, granted.Token, granted.Record); err != nil {
		return Grant{}, err
	}

	m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
	return grantOf(granted.Record), nil
}

// grantToken returns the Grant for a client that keeps its token itself.
func grantToken(granted lifecycle.Grant) Grant {
	grant := grantOf(granted.Record)
	grant.Token = granted.Token
	return grant
}

func grantOf(record *store.Record) Grant {
	return Grant{Session: lifecycle.Copy(record), Pending: lifecycle.IsPending(record)}
}
