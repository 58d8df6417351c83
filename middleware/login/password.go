package login

import (
	"context"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Anything longer is wrong. It never reaches the application, and so is not counted as a guess.
const (
	maxIdentifierBytes = 512
	maxPasswordBytes   = 4096
)

func (s *step) preparePassword() (guesses.Subject, error) {
	// A form that names its user can still be checked if Account fails, as a stranger's would be.
	account, err := s.account()
	if err != nil && s.identifier == "" {
		return guesses.Subject{}, err
	}

	// At the prompt for sudo mode, a signed-in user need not say again who they are.
	ownIdentifier := tidyIdentifier(account.Identifier)
	if s.identifier == "" {
		s.identifier = ownIdentifier
	}

	if err := s.checkPasswordForm(); err != nil {
		return guesses.Subject{}, err
	}

	if s.identifier == ownIdentifier && !s.intent.Pending {
		return guesses.OwnPassword(s.identifier, s.intent.Session), nil
	}
	return guesses.Password(s.identifier), nil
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
