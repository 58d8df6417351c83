package login

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// A startFunc starts a session, with Manager.Login or Manager.LoginToken.
type startFunc func(parts.Authentication) (parts.Grant, error)

// grant reauthenticates the request's session if it belongs to id. Otherwise it starts a new session.
func (s *step) grant(w http.ResponseWriter, id store.Identity, start startFunc) (parts.Grant, error) {
	auth := parts.Authentication{
		Identity: id,
		Method:   s.completed,
		Confirm:  func() error { return s.confirm(id.ID) },

		// Only the sign-in form has this box. Another tab may have started the session without it.
		ChoosesLifetime: !s.method.isSecondFactor() && s.r.PostForm.Get("remember") != "",
	}

	startSession := func() (parts.Grant, error) {
		if s.sentFirstFactorForStepUp() {
			return parts.Grant{}, errNeedsFirstFactor
		}
		return start(auth)
	}

	if s.intent.Session == nil || s.intent.Session.Identity.ID != id.ID {
		return startSession()
	}

	grant, err := s.parts.Requests.Reauthenticate(w, s.r, auth)
	if !errors.Is(err, middleware.ErrNoSession) {
		return grant, err
	}

	// The session has ended during this request. Only a first factor can start a new one.
	s.intent.Session = nil
	s.intent.Pending = false
	s.intent.Ask = store.AAL1
	if !isFirstFactor(s.completed) {
		return parts.Grant{}, errEnded
	}
	return startSession()
}

// isFirstFactor reports whether a method that has been completed can start a session.
func isFirstFactor(completed store.Method) bool {
	alone := store.Session{Methods: []store.Method{completed}}
	return alone.HasFirstFactor()
}
