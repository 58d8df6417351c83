package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A step is one request to the flow: a form that is to be shown, or one that has been sent.
//
// The secret in a form goes through three stages, in the browser and in the API alike. reserve counts
// the try, verify asks the application, and grant puts the result into a session.
type step struct {
	*Flow
	r      *http.Request
	intent middleware.Intent

	credentials                      // zero unless a form has been sent
	browser     guesses.KnownBrowser // zero for an API client
}

// account asks the application about the signed-in user. It returns a zero Account if there is none.
func (s *step) account() (Account, error) {
	if s.intent.Session == nil || s.opts.Account == nil {
		return Account{}, nil
	}

	account, err := s.opts.Account(s.r.Context(), s.intent.Session.Clone().Identity)
	if err != nil {
		return Account{}, &callbackError{option: "Account", err: err}
	}
	return account, nil
}

// reserve counts the try before it is made. The caller must finish the reservation, as verify does.
func (s *step) reserve() (*guesses.Reservation, error) {
	if err := s.method.prepare(s); err != nil {
		return nil, err
	}

	guesser := guesses.Guesser{Address: s.parts.ClientIP(s.r), Browser: s.browser}
	return s.limiter.Reserve(s.r.Context(), s.method.subject(s), guesser)
}

// verify asks the application whose secret it is, and finishes the reservation.
//
// If several things go wrong, the store's error wins over a timeout, and a timeout wins over the
// callback's answer. In both cases the guess may not have been counted, so the guesser must not learn
// whether it was right.
func (s *step) verify(reservation *guesses.Reservation) (id store.Identity, err error) {
	ctx := s.r.Context()

	// This is deferred so that a callback's panic does not leave the reservation in the way.
	wasWrong := false
	defer func() {
		if storeErr := reservation.Finish(ctx, wasWrong); storeErr != nil {
			err = storeErr
		}
	}()

	checkCtx, cancel := context.WithDeadline(ctx, reservation.Deadline())
	defer cancel()

	id, failed := s.checkSecret(checkCtx)
	wasWrong = failed != nil && failed.isWrongTry()

	if checkCtx.Err() != nil {
		tooSlow := fmt.Errorf("the check of a %s took more than %v", s.method.name, guesses.CheckTime)
		return store.Identity{}, &callbackError{option: s.method.option, err: tooSlow}
	}
	if failed != nil {
		return store.Identity{}, failed
	}
	return id, nil
}

// checkSecret calls the application, and puts its answer into words for the user.
func (s *step) checkSecret(ctx context.Context) (store.Identity, *failure) {
	id, err := s.method.check(s, ctx)

	// If an error is both, the Problem wins, because the application wants its text to be shown.
	_, isProblem := errors.AsType[Problem](err)
	if errors.Is(err, ErrWrong) && !isProblem {
		return store.Identity{}, &failure{kind: failedWrong, text: s.method.wrong.Text}
	}
	if err != nil {
		return store.Identity{}, s.explain(s.r.Context(), &callbackError{option: s.method.option, err: err})
	}

	if !id.IsActive() {
		return store.Identity{}, errInactive
	}
	return id, nil
}

// isPlainText reports whether text is fit to pass to a callback. A very long text or a control
// character could make the application's database fail, and such a failure would not count as a try.
func isPlainText(text string, maxBytes int) bool {
	return len(text) <= maxBytes && !strings.ContainsFunc(text, unicode.IsControl)
}

// A startFunc starts a session, with Manager.Login or Manager.LoginToken.
type startFunc func(store.Identity, store.Method) (middleware.Grant, error)

// grant reauthenticates the request's session if it belongs to id. Otherwise it starts a new session.
func (s *step) grant(w http.ResponseWriter, id store.Identity, start startFunc) (middleware.Grant, error) {
	completed := store.Method{Name: s.method.name}
	if s.intent.Session == nil || s.intent.Session.Identity.ID != id.ID {
		return start(id, completed)
	}

	grant, err := s.manager.Reauthenticate(w, s.r, id.ID, completed)
	if !errors.Is(err, middleware.ErrNoSession) {
		return grant, err
	}

	// The session has ended during this request. Only a first factor can start a new one.
	s.intent.Session = nil
	s.intent.Ask = store.AAL1
	if s.method.isSecondFactor() {
		return middleware.Grant{}, errEnded
	}
	return start(id, completed)
}

// fail explains why the step has failed. It tells Config.OnEvent of a wrong or a throttled try.
func (s *step) fail(err error) *failure {
	failed := s.explain(s.r.Context(), err)

	switch {
	case failed.kind == failedThrottled:
		s.reportFailure(failedThrottled)
	case failed.isWrongTry():
		s.reportFailure(failedWrong)
	}
	return failed
}

func (s *step) reportFailure(reason string) {
	event := lifecycle.Event{
		Kind:   string(middleware.EventLoginFailure),
		Method: s.method.name,
		Reason: reason,
	}

	// A second factor is always for the session's user, but a password may be meant for anyone.
	if session := s.intent.Session; session != nil && s.method.isSecondFactor() {
		event.SessionID = session.ID
		event.IdentityID = session.Identity.ID
		event.AAL = session.AAL
	}
	s.parts.Sessions.Report(s.r.Context(), event)
}
