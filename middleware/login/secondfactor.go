package login

import (
	"context"
	"slices"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A longer code is wrong. It never reaches the application, and so is not counted as a guess.
const maxCodeBytes = 128

// offersCode returns method.isOffered for the named kind of code.
func offersCode(methodName string) func(*step, prompt) bool {
	return func(s *step, asked prompt) bool {
		return asked.level == store.AAL2 && s.opts.Code != nil && slices.Contains(asked.account.Codes, methodName)
	}
}

func (s *step) prepareCode() (guesses.Subject, error) {
	if s.intent.Session == nil {
		return guesses.Subject{}, errEnded
	}
	if err := s.checkOffered(); err != nil {
		return guesses.Subject{}, err
	}

	switch {
	case s.secret == "":
		return guesses.Subject{}, errNoCode
	case !isPlainText(s.secret, maxCodeBytes):
		return guesses.Subject{}, s.wrongSecret()
	}
	return guesses.Code(s.method.name, s.intent.Session), nil
}

func (s *step) checkCode(ctx context.Context) (store.Identity, error) {
	// The callback gets a copy, so that it cannot change whose session is stepped up.
	err := s.opts.Code(ctx, s.intent.Session.Clone().Identity, s.method.name, s.secret)
	return s.intent.Session.Identity, err
}
