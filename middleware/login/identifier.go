package login

import "github.com/sessiongate/sessiongate/middleware/login/internal/guesses"

// A longer identifier is wrong. It never reaches the application, and so is not counted as a guess.
const maxIdentifierBytes = 512

// fillInIdentifier takes the identifier from the session's account, if the form has none. At the prompt
// for sudo mode, a signed-in user need not say again who they are.
func (s *step) fillInIdentifier() error {
	if s.identifier != "" {
		return nil
	}

	account, err := s.account()
	s.identifier = tidyIdentifier(account.Identifier)
	return err
}

// subjectFor returns the subject for the step's identifier, which must not be empty. It is counted as
// the session's own if the identifier is that of the signed-in user.
func (s *step) subjectFor(newSubject func(identifier string) guesses.Subject) guesses.Subject {
	subject := newSubject(s.identifier)

	// If Account fails, the form can still be checked, as a stranger's would be.
	account, _ := s.account()
	if s.identifier == tidyIdentifier(account.Identifier) && !s.intent.Pending {
		return subject.OwnedBy(s.intent.Session)
	}
	return subject
}
