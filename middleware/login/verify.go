package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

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
		return store.Identity{}, s.tooSlow()
	}
	if failed != nil {
		return store.Identity{}, failed
	}
	return id, nil
}

// tooSlow returns the error for a callback that has outlasted its reservation.
func (s *step) tooSlow() error {
	err := fmt.Errorf("the check of a %s took more than %v", s.method.name, guesses.CheckTime)
	return &callbackError{option: s.method.option, err: err}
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

	if meansWrong(err) {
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

// meansWrong reports whether a callback has returned ErrWrong. If an error is also a Problem, the Problem
// wins, because the application wants its text to be shown.
func meansWrong(err error) bool {
	_, isProblem := errors.AsType[Problem](err)
	return errors.Is(err, ErrWrong) && !isProblem
}

func (s *step) wrongSecret() *failure {
	return &failure{kind: failedWrong, text: s.method.wrong.Text}
}

// isPlainText reports whether text is fit to pass to a callback. A very long text or a control
// character could make the application's database fail, and such a failure would not count as a try.
func isPlainText(text string, maxBytes int) bool {
	return len(text) <= maxBytes && !strings.ContainsFunc(text, unicode.IsControl)
}
