package login

import (
	"context"
	"strings"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Anything longer is wrong, and never reaches the application.
const (
	maxIdentifierBytes = 512
	maxPasswordBytes   = 4096
)

func (s *step) preparePassword() error {
	// At the prompt for sudo mode, a signed-in user need not say again who they are.
	if s.identifier == "" {
		account, err := s.account()
		if err != nil {
			return err
		}
		s.identifier = strings.TrimSpace(account.Identifier)
	}

	switch {
	case s.opts.Password == nil:
		return errNotOffered
	case s.identifier == "":
		return &failure{kind: failedEmpty, text: "Enter your username and your password."}
	case s.secret == "":
		return &failure{kind: failedEmpty, text: "Enter your password."}
	}
	return nil
}

func (s *step) passwordSubject() guesses.Subject {
	return guesses.Password(s.identifier)
}

func (s *step) checkPassword(ctx context.Context) (store.Identity, error) {
	if !isPlainText(s.identifier, maxIdentifierBytes) || len(s.secret) > maxPasswordBytes {
		return store.Identity{}, ErrWrong
	}
	return s.opts.Password(ctx, s.identifier, s.secret)
}
