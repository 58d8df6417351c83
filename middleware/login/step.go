package login

import (
	"context"
	"net/http"
	"net/url"
	"time"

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
	level  store.AAL // the parameter aal

	// isSessionUnknown says that the store has not been able to tell whether the request has a session.
	isSessionUnknown bool

	// answersJSON says that the client is a program, and not a person who looks at the page.
	answersJSON bool

	// clientID stands for the browser or the native flow. It is empty if the request names neither.
	clientID string

	// The other fields are zero unless a form has been sent.
	credentials
	receivedAt time.Time
	browser    guesses.KnownBrowser // zero for an API client
	subject    guesses.Subject      // set by reserve
	challenge  challenge            // set by reserve, for a passkey
	checked    checkedSecret        // set by verify
	completed  store.Method         // what a right secret adds to the session

	// unsent is set if a code is to be sent once the request has been answered.
	unsent *Message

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
	s.receivedAt = time.Now()
	s.completed = store.Method{Name: sent.method.name}
	return s, nil
}

// newJSONPost is like newPost for a client that is to be answered with JSON.
func (f *Flow) newJSONPost(r *http.Request, fields url.Values) (*step, error) {
	sent, err := f.methods.credentialsIn(fields)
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
	return s.answersJSON && s.level > store.AAL1 && s.method.level == store.AAL1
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

// checkOffered returns an error unless the page would show this request the form that it has sent.
func (s *step) checkOffered() error {
	account, err := s.account()
	if err != nil {
		return err
	}

	if !s.method.isOffered(s, s.promptFor(account)) {
		return errNotOffered
	}
	return nil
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

	// A password may be meant for anyone, but a session offers the other methods only for its own user.
	if session := s.intent.Session; session != nil && s.method.name != store.MethodPassword {
		event.SessionID = session.ID
		event.IdentityID = session.Identity.ID
		event.AAL = session.AAL
	}
	s.parts.Sessions.Report(s.r.Context(), event)
}
