package login

import (
	"context"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A longer password is wrong. It never reaches the application, and so is not counted as a guess.
const maxPasswordBytes = 4096

func (s *step) offersPassword(asked prompt) bool {
	return asked.level == store.AAL1 && s.opts.Password != nil && !asked.account.NoPassword
}

func (s *step) preparePassword() (guesses.Subject, error) {
	if err := s.fillInIdentifier(); err != nil {
		return guesses.Subject{}, err
	}
	if err := s.checkPasswordForm(); err != nil {
		return guesses.Subject{}, err
	}
	return s.subjectFor(guesses.Password), nil
}

func (s *step) checkPasswordForm() error {
	switch {
	case s.opts.Password == nil:
		return errNotOffered
	case s.identifier == "":
		return &failure{kind: failedEmpty, text: "Enter your username and your password."}
	case s.secret == "":
		return &failure{kind: failedEmpty, text: "Enter your password."}
	case !isPlainText(s.identifier, maxIdentifierBytes) || len(s.secret) > maxPasswordBytes:
		return s.wrongSecret()
	}
	return nil
}

func (s *step) checkPassword(ctx context.Context) (store.Identity, error) {
	return s.opts.Password(ctx, s.identifier, s.secret)
}
