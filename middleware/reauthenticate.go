package middleware

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// ErrIdentityMismatch is returned by [Manager.Reauthenticate] when the credentials that were checked
// belong to someone other than the session's user.
var ErrIdentityMismatch = errors.New("sessiongate: the session belongs to another identity")

// Reauthenticate records that the user behind the request's session has completed method. Call it
// after a second factor, or after a password at the prompt for sudo mode.
//
// The session keeps its id, becomes privileged, and gets a new expiry and a new token. A browser
// gets the token in its cookie, and any other client gets it in the Grant. The old token stops
// working at once, so if two calls race, only one succeeds. A browser that was prepared by
// [Manager.ExpectReauthentication] survives such a race, and also a lost response.
//
// A method that takes a pending login to aal2 completes it, and the user is then signed in. Any other
// method leaves it pending, with the deadline that it had.
//
// identityID names the user whose credentials the application has checked. If that is not the
// session's user, Reauthenticate returns [ErrIdentityMismatch]. If the request has no live session,
// it returns a [*Refusal].
func (m *Manager) Reauthenticate(w http.ResponseWriter, r *http.Request, identityID string, method store.Method) (Grant, error) {
	return m.reauthenticate(w, r, parts.Authentication{Identity: store.Identity{ID: identityID}, Method: method})
}

func (m *Manager) reauthenticate(w http.ResponseWriter, r *http.Request, auth parts.Authentication) (Grant, error) {
	if err := m.backend.ReadOnly; err != nil {
		return Grant{}, err
	}

	lock := lockRequest(w, r)
	s := m.currentState(w, r)
	lock.Unlock()

	// The request must have a live or pending session, and it must be this user's.
	c := s.caller()
	record, _, err := s.confirmLive(r.Context(), c, false)
	if err != nil {
		return Grant{}, m.refuse(r.Context(), r, decision{cause: err, source: c.source})
	}
	if record.Session.Identity.ID != auth.Identity.ID {
		return Grant{}, ErrIdentityMismatch
	}

	granted, err := m.rotateToken(r, c, auth)
	if err != nil {
		return Grant{}, m.refuse(r.Context(), r, decision{cause: err, record: record, source: c.source})
	}
	return m.handOverToken(w, r, s, c, granted)
}

// rotateToken adds the method to c's session in the store, which replaces the session's token.
func (m *Manager) rotateToken(r *http.Request, c *caller, auth parts.Authentication) (lifecycle.Grant, error) {
	granted, err := m.sessions.Reauthenticate(m.contextOf(r), m.tokenRotation(r, c), m.authentication(r, auth))
	if errors.Is(err, store.ErrNotFound) {
		// The session has just ended, or another call has replaced its token first.
		return lifecycle.Grant{}, ErrNoSession
	}
	return granted, err
}

// handOverToken gives the new token of old's session to the rest of the request, and to the client.
func (m *Manager) handOverToken(w http.ResponseWriter, r *http.Request, s *state, old *caller, granted lifecycle.Grant) (Grant, error) {
	lock := lockRequest(w, r)
	defer lock.Unlock()

	s.setSession(granted.Record, old.source)
	dropRevoked(r.Context(), []store.TokenKey{old.Key})

	if old.source != Cookie {
		// The application is about to put the token into this response.
		caching.Forbid(w.Header())
		return grantToken(granted), nil
	}

	grant, err := m.grantCookie(w, r, granted)
	if err != nil {
		return Grant{}, err
	}

	// The second request of a double click finds the login already complete. It makes the invitation
	// too, because the browser reads only its response.
	mayHaveBeenPending := lifecycle.IsPending(old.record) || (m.cfg.SecondFactorWithin > 0 && old.isRecovered())
	if mayHaveBeenPending && lifecycle.JustSignedIn(granted.Record) {
		m.devices.Offer(w.Header(), granted.Record)
	}
	return grant, nil
}

// ExpectReauthentication prepares a browser for a form that will call [Manager.Reauthenticate], so
// that a double click or a lost response does not sign the user out. Call it from the page that
// shows the form, before writing the response. The page at [Config.LoginURL] need not call it if it
// is behind [Manager.Load], which does so for that page.
//
// It sets a cookie that lasts for 15 minutes. It does nothing unless the request has a live or
// pending session in a cookie.
func (m *Manager) ExpectReauthentication(w http.ResponseWriter, r *http.Request) {
	lock := lockRequest(w, r)
	defer lock.Unlock()

	s := m.currentState(w, r)
	m.setPrompt(w, r, s.caller())
}
