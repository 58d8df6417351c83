package login

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

const (
	maxIdentifierBytes = 512
	maxPasswordBytes   = 4096
	maxCodeBytes       = 128
)

// step is a password or a code, on its way to the application and then to the session.
type step struct {
	*Flow
	r      *http.Request
	intent middleware.Intent
	credentials
	browser knownBrowser // zero for an API client
}

func (f *Flow) account(ctx context.Context, session *store.Session) (Account, error) {
	if session == nil || f.opts.Account == nil {
		return Account{}, nil
	}
	account, err := f.opts.Account(ctx, session.Clone().Identity)
	if err != nil {
		return Account{}, &callbackError{option: "Account", err: err}
	}
	return account, nil
}

func (f *Flow) takesCode(intent middleware.Intent, account Account, method string) bool {
	return intent.Ask == store.AAL2 && f.opts.Code != nil && slices.Contains(account.Codes, method)
}

// prepare checks that the method is on offer and that its fields are filled in.
func (s *step) prepare() (err error) {
	var account Account
	if s.isCode() || s.identifier == "" {
		if account, err = s.account(s.r.Context(), s.intent.Session); err != nil {
			return err
		}
		s.identifier = strings.TrimSpace(account.Identifier)
	}
	switch {
	case s.isCode() && s.intent.Session == nil:
		return errEnded
	case s.isCode() && !s.takesCode(s.intent, account, s.method), !s.isCode() && s.opts.Password == nil:
		return errNotOffered
	case s.isCode() && s.secret == "":
		return &failure{kind: empty, text: "Enter the code."}
	case !s.isCode() && s.identifier == "":
		return &failure{kind: empty, text: "Enter your username and your password."}
	case s.secret == "":
		return &failure{kind: empty, text: "Enter your password."}
	}
	return nil
}

// subject names what is being guessed. A code's is the identity, whatever the method.
func (s *step) subject(fold func(string) string) string {
	if s.isCode() {
		return "code " + s.intent.Session.Identity.ID
	}
	return "password " + fold(s.identifier)
}

// takeTurn counts the try before it is made. The caller must settle the turn, as verify does.
func (s *step) takeTurn() (*turn, error) {
	if err := s.prepare(); err != nil {
		return nil, err
	}
	t := s.newTurn(s.subject(foldIdentifier))
	t.From, t.limits = s.tag("address "+network(s.parts.ClientIP(s.r))), passwordLimits
	if s.isCode() {
		t.limits = codeLimits
	}
	if s.browser.knows(s.proof()) {
		t.From, t.Known = s.tag("browser "+s.browser.ID), true
	}
	return t, t.take(s.r.Context())
}

// proof is what a browser keeps once it has got the secret right. It folds less than the count
// does, so that owning a lookalike account earns nothing.
func (s *step) proof() string { return s.tag("known " + s.subject(strings.ToLower)) }

// verify asks the application whose secret it is, and settles the turn.
func (s *step) verify(t *turn) (id store.Identity, err error) {
	ctx, isWrong := s.r.Context(), false
	defer func() { // also after a panic
		// Right or wrong, the answer is withheld if the count cannot be kept.
		if failed := t.settle(ctx, isWrong); failed != nil {
			err = failed
		}
	}()
	timed, cancel := context.WithDeadline(ctx, t.expires())
	defer cancel()
	if id, err = s.ask(timed); err != nil {
		failed := s.explain(ctx, err)
		err, isWrong = failed, failed.isWrongTry()
	}
	if timed.Err() != nil { // so another guess may have had this turn
		err = &callbackError{option: s.option(), err: fmt.Errorf("the check of a %s took more than %v", s.method, turnLifetime)}
	}
	return id, err
}

// option names the callback that checks the step's secret.
func (s *step) option() string {
	if s.isCode() {
		return "Code"
	}
	return "Password"
}

func (s *step) ask(ctx context.Context) (id store.Identity, err error) {
	switch {
	case s.isCode() && isPlain(s.secret, maxCodeBytes):
		id = s.intent.Session.Identity
		err = s.opts.Code(ctx, s.intent.Session.Clone().Identity, s.method, s.secret)
	case !s.isCode() && isPlain(s.identifier, maxIdentifierBytes) && len(s.secret) <= maxPasswordBytes:
		id, err = s.opts.Password(ctx, s.identifier, s.secret)
	default:
		err = ErrWrong
	}
	switch _, isProblem := errors.AsType[Problem](err); {
	case errors.Is(err, ErrWrong) && !isProblem:
		return id, wrongSecret(s.method)
	case err != nil:
		return id, &callbackError{option: s.option(), err: err}
	case !id.IsActive():
		return id, errInactive
	}
	return id, nil
}

// isPlain keeps from a callback what would make its database fail, which would not count as a try.
func isPlain(text string, maxBytes int) bool {
	return len(text) <= maxBytes && !strings.ContainsFunc(text, unicode.IsControl)
}

// newSession is Manager.Login or Manager.LoginToken.
type newSession func(store.Identity, store.Method) (middleware.Grant, error)

// grant adds the method to the request's session if that is id's, and otherwise starts one.
func (s *step) grant(w http.ResponseWriter, id store.Identity, start newSession) (middleware.Grant, error) {
	method := store.Method{Name: s.method}
	if s.intent.Session != nil && s.intent.Session.Identity.ID == id.ID {
		grant, err := s.manager.Reauthenticate(w, s.r, id.ID, method)
		if !errors.Is(err, middleware.ErrNoSession) {
			return grant, err
		}
		if s.intent.Session, s.intent.Ask = nil, store.AAL1; s.isCode() {
			return grant, errEnded
		}
	}
	return start(id, method)
}

// fail explains an error, and tells Config.OnEvent of a wrong or a throttled try.
func (s *step) fail(err error) *failure {
	failed := s.explain(s.r.Context(), err)
	event := lifecycle.Event{Kind: string(middleware.EventLoginFailure), Method: s.method, Reason: wrong}
	if session := s.intent.Session; session != nil && s.isCode() { // a password may be anyone's
		event.SessionID, event.IdentityID, event.AAL = session.ID, session.Identity.ID, session.AAL
	}
	if failed.kind == throttled {
		event.Reason = throttled
	} else if !failed.isWrongTry() {
		return failed
	}
	s.parts.Sessions.Report(s.r.Context(), event)
	return failed
}
