package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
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
	level  store.AAL // the parameter aal

	// isSessionUnknown says that the store has not been able to tell whether the request has a session.
	isSessionUnknown bool

	// answersJSON says that the client is a program, and not a person who looks at the page.
	answersJSON bool

	// The other fields are zero unless a form has been sent.
	credentials
	browser guesses.KnownBrowser // zero for an API client
	subject guesses.Subject      // set by reserve
	checked checkedSecret        // set by verify

	// client is the request's original context, which ends when the client hangs up.
	client context.Context

	// accountAnswer is set once the application has been asked about the session's user.
	accountAnswer *accountAnswer
}

type accountAnswer struct {
	account Account
	err     error
}

func (f *Flow) newStep(r *http.Request) (*step, error) {
	intent, err := f.manager.LoginIntent(r)
	if err != nil {
		return nil, err
	}
	return &step{Flow: f, r: r, intent: intent, level: requestedLevel(r)}, nil
}

// newPost returns the step for a form that has been sent.
//
// Its request is not cancelled when the client hangs up. A double click makes the browser abandon its
// first request, and that one must be seen through if it has already spent a code.
func (f *Flow) newPost(r *http.Request, sent credentials) (*step, error) {
	s, err := f.newStep(r)
	if err != nil {
		return nil, err
	}

	s.r = r.WithContext(context.WithoutCancel(r.Context()))
	s.client = r.Context()
	s.credentials = sent
	return s, nil
}

// newJSONPost is like newPost for a client that is to be answered with JSON.
func (f *Flow) newJSONPost(r *http.Request, fields url.Values) (*step, error) {
	sent, err := credentialsIn(fields)
	if err != nil {
		return nil, err
	}
	s, err := f.newPost(r, sent)
	if err != nil {
		return nil, err
	}

	s.answersJSON = true
	return s, nil
}

// sentFirstFactorForStepUp reports whether a program has asked for a second factor's level, and sent a first factor.
// It would take a 200 to mean that its session has that level. So such a first factor may neither
// start a session nor stand in for the second factor.
func (s *step) sentFirstFactorForStepUp() bool {
	return s.answersJSON && s.level > store.AAL1 && !s.method.isSecondFactor()
}

// account asks the application about the session's user, at most once in a step. It returns a zero
// Account if there is no session.
func (s *step) account() (Account, error) {
	if s.intent.Session == nil || s.opts.Account == nil {
		return Account{}, nil
	}

	if s.accountAnswer == nil {
		ctx, cancel := context.WithTimeout(s.r.Context(), guesses.CheckTime)
		defer cancel()

		account, err := s.opts.Account(ctx, s.intent.Session.Clone().Identity)
		s.accountAnswer = &accountAnswer{account: account, err: err}
	}

	if err := s.accountAnswer.err; err != nil {
		return Account{}, &callbackError{option: "Account", err: err}
	}
	return s.accountAnswer.account, nil
}

// reserve counts the try before it is made. The caller must finish the reservation, as verify does. If
// the client hangs up while the try waits for its turn, the try is dropped.
func (s *step) reserve() (*guesses.Reservation, error) {
	if s.sentFirstFactorForStepUp() && s.intent.Session == nil {
		return nil, errNeedsFirstFactor
	}
	if s.sentFirstFactorForStepUp() && s.intent.Ask > store.AAL1 {
		return nil, errNotOffered
	}

	subject, err := s.method.prepare(s)
	if err != nil {
		return nil, err
	}
	s.subject = subject

	guesser := guesses.Guesser{Address: s.parts.ClientIP(s.r), Browser: s.browser}
	reservation, err := s.limiter.Reserve(s.client, subject, guesser)
	if err != nil && failurelog.CallerError(s.client, err) != nil {
		// The client's going is no failure of ours, so there is nothing to log.
		return nil, errUnavailable
	}
	return reservation, err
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

	if err := s.runBefore(checkCtx); err != nil {
		return store.Identity{}, err
	}
	if err := s.beginCheck(); err != nil {
		return store.Identity{}, err
	}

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

// runBefore calls Options.Before.
func (s *step) runBefore(ctx context.Context) error {
	if s.opts.Before == nil {
		return nil
	}

	// The callback gets a copy, so that it cannot change the fields that the flow has yet to read.
	err := s.opts.Before(s.r.Clone(ctx))
	if problem, ok := errors.AsType[Problem](err); ok {
		return &failure{kind: failedProblem, text: string(problem), isUncounted: true}
	}

	if err := cmp.Or(err, ctx.Err()); err != nil {
		return &callbackError{option: "Before", err: err}
	}
	return nil
}

// checkSecret calls the application, and puts its answer into words for the user.
func (s *step) checkSecret(ctx context.Context) (store.Identity, *failure) {
	id, err := s.method.check(s, ctx)

	// If an error is both, the Problem wins, because the application wants its text to be shown.
	_, isProblem := errors.AsType[Problem](err)
	if errors.Is(err, ErrWrong) && !isProblem {
		return store.Identity{}, s.wrongSecret()
	}
	if err != nil {
		return store.Identity{}, s.explain(s.r.Context(), &callbackError{option: s.method.option, err: err})
	}

	if s.subject.Excludes(id.ID) {
		return store.Identity{}, s.wrongSecret()
	}
	if !id.IsActive() {
		return store.Identity{}, errInactive
	}
	return id, nil
}

func (s *step) wrongSecret() *failure {
	return &failure{kind: failedWrong, text: s.method.wrong.Text}
}

// isPlainText reports whether text is fit to pass to a callback. A very long text or a control
// character could make the application's database fail, and such a failure would not count as a try.
func isPlainText(text string, maxBytes int) bool {
	return len(text) <= maxBytes && !strings.ContainsFunc(text, unicode.IsControl)
}

// A startFunc starts a session, with Manager.Login or Manager.LoginToken.
type startFunc func(parts.Authentication) (parts.Grant, error)

// grant reauthenticates the request's session if it belongs to id. Otherwise it starts a new session.
func (s *step) grant(w http.ResponseWriter, id store.Identity, start startFunc) (parts.Grant, error) {
	auth := parts.Authentication{
		Identity: id,
		Method:   store.Method{Name: s.method.name},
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
	if s.method.isSecondFactor() {
		return parts.Grant{}, errEnded
	}
	return startSession()
}

// fail explains why the step has failed. It tells Config.OnEvent of a wrong or a throttled try.
func (s *step) fail(err error) *failure {
	failed := s.explain(s.r.Context(), err)

	switch {
	case failed.kind == failedThrottled || failed.kind == failedLocked:
		s.reportFailure(failed.kind)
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
