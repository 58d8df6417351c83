package middleware

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// ErrIdentityMismatch is returned by [Manager.Reauthenticate] when the credentials
// that were checked belong to someone other than the session's owner.
var ErrIdentityMismatch = errors.New("sessiongate: the session belongs to another identity")

// Grant is a session that has just authenticated.
type Grant struct {
	Session *store.Session
	// Token is for the client to send from now on. It is empty for a cookie session.
	Token string
}

// Login starts a session for an identity that has completed method, and sets its
// cookie. It revokes the session that the browser held, and any beyond
// [Config.MaxSessions]. A visitor's values move into the new session. With
// [Config.DeviceBindingPath], it invites the browser to bind the session to its device.
//
// It returns a [*Refusal] if the request is cross-origin or the store is unavailable,
// and [store.ErrIdentityInactive] for an identity that is not active.
func (m *Manager) Login(w http.ResponseWriter, r *http.Request, id store.Identity, method store.Method) (Grant, error) {
	if err := m.backend.ReadOnly; err != nil {
		return Grant{}, err
	}
	if !m.passesOriginCheck(r) {
		return Grant{}, m.refuseCall(r, ErrCrossOrigin)
	}
	cookieLines, login := r.Header["Cookie"], m.newLogin(r, id, method)
	held := lockRequest(w, r)
	after := cookie.After(cookieLines, w.Header())
	held.Unlock()
	login.Replaces = m.devices.WithAbandoned(r.Context(), m.cookies.Keys(slices.Concat(cookieLines, after)), cookieLines)
	login.Visitor = m.cookies.Visitor(after).Key()
	s := m.loadedState(r)
	grant, err := m.sessions.Start(r.Context(), login)
	if err != nil {
		return Grant{}, m.refuseCall(r, err)
	}
	defer lockRequest(w, r).Unlock()
	s.authenticated(grant.Record, Cookie)
	stateFrom(r.Context()).revoked(login.Replaces)
	m.cookies.RemoveVisitor(w.Header(), cookieLines)
	granted, err := m.grantCookie(w, r, grant)
	if err == nil {
		m.devices.Withdraw(w.Header(), cookieLines)
		m.devices.Offer(w.Header(), grant.Record)
	}
	return granted, err
}

// LoginToken is [Manager.Login] for API clients. It returns the token, and neither
// reads nor sets a cookie. The rest of the request sees the new session, unless it had a live one.
func (m *Manager) LoginToken(r *http.Request, id store.Identity, method store.Method) (Grant, error) {
	grant, err := m.sessions.Start(r.Context(), m.newLogin(r, id, method))
	if err != nil {
		return Grant{}, m.refuseCall(r, err)
	}
	defer lockRequest(nil, r).Unlock()
	if s := m.loadedState(r); s != nil && s.caller().record == nil {
		s.authenticated(grant.Record, cmp.Or(s.sources&tokenSources, Header))
	}
	return Grant{lifecycle.Copy(grant.Record), grant.Token}, nil
}

// Reauthenticate records that the user behind the request's session has completed
// method: a refresh, or a step-up. The session keeps its id, becomes privileged, gets
// a new expiry, and a new token: in the cookie, or in the Grant for a header client.
// The old token alone is dead at once, so of two racing calls one wins. A browser that
// was prepared by [Manager.ExpectReauthentication] survives that, and a lost response.
//
// identityID is whose credentials the application checked. If they are not the
// session's, it returns [ErrIdentityMismatch]. With no live session it returns a [*Refusal].
func (m *Manager) Reauthenticate(w http.ResponseWriter, r *http.Request, identityID string, method store.Method) (Grant, error) {
	if err := m.backend.ReadOnly; err != nil {
		return Grant{}, err
	}
	held := lockRequest(w, r)
	s := m.stateAfter(w, r)
	held.Unlock()
	c, d := s.caller(), s.decide(r.Context(), false, Policy{})
	if d.cause != nil {
		return Grant{}, m.refuse(r.Context(), r, d)
	}
	if d.record.Session.Identity.ID != identityID {
		return Grant{}, ErrIdentityMismatch
	}
	grant, err := m.sessions.Reauthenticate(r.Context(), m.tokenRotation(r, c), m.authentication(r, method))
	if d.cause = err; errors.Is(err, store.ErrNotFound) {
		d.cause = ErrNoSession
	}
	if err != nil {
		return Grant{}, m.refuse(r.Context(), r, d)
	}
	defer lockRequest(w, r).Unlock()
	s.authenticated(grant.Record, c.source)
	if stateFrom(r.Context()).revoked([]store.TokenKey{c.Key}); c.source == Cookie {
		return m.grantCookie(w, r, grant)
	}
	caching.Forbid(w.Header())
	return Grant{lifecycle.Copy(grant.Record), grant.Token}, nil
}

// ExpectReauthentication prepares a browser for a form that will call
// [Manager.Reauthenticate], so that a double click or a lost response does not sign the
// user out. Call it from the page that shows the form, before writing the response. The
// page at [Config.LoginURL] need not: behind [Manager.Load], that is done for it.
//
// It sets a cookie that lasts 15 minutes, and does nothing without a cookie session.
func (m *Manager) ExpectReauthentication(w http.ResponseWriter, r *http.Request) {
	defer lockRequest(w, r).Unlock()
	m.setPrompt(w, r, m.stateAfter(w, r).caller())
}

func (m *Manager) newLogin(r *http.Request, id store.Identity, method store.Method) lifecycle.Login {
	login := lifecycle.Login{Identity: id, Authentication: m.authentication(r, method)}
	if m.cfg.Lifetime != nil {
		login.Lifetime = func(id store.Identity) reserved.Lifetime {
			return reserved.Lifetime(m.cfg.Lifetime(r, id, Lifetime(m.sessions.Usual())))
		}
	}
	return login
}

func (m *Manager) authentication(r *http.Request, method store.Method) lifecycle.Authentication {
	return lifecycle.Authentication{Method: method, IPAddress: m.cfg.ClientIP(r), UserAgent: r.UserAgent()}
}

func (m *Manager) grantCookie(w http.ResponseWriter, r *http.Request, grant lifecycle.Grant) (Grant, error) {
	if err := m.setCookie(w, grant.Token, grant.Record); err != nil {
		return Grant{}, err
	}
	m.cookies.RemovePrompt(w.Header(), r.Header["Cookie"])
	return Grant{Session: lifecycle.Copy(grant.Record)}, nil
}
