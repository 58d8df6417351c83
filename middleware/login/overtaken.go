package login

import (
	"errors"
	"slices"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A form is overtaken if another tab has signed in or stepped up since it was shown, so that the page has
// nothing left to ask for. Only a password is checked even then.

var errSignedInElsewhere = &failure{
	kind: failedNotOffered,
	text: "Someone has signed in to this browser since that form was shown.",
}

// isOvertaken reports whether that is why the form has been turned down.
func (s *step) isOvertaken(err error) bool {
	return errors.Is(err, errNotOffered) && s.intent.Ask == store.AAL0
}

// isForSignedInUser reports whether an overtaken form was meant for the user who is now signed in. If it
// may have been someone else's, its sender must not be led into that user's account without a word.
func (s *step) isForSignedInUser() bool {
	switch {
	case s.method.name == store.MethodPasskey:
		return false

	case s.method.name != store.MethodCode:
		return true

	case s.identifier != "":
		// If Account fails, the user has no name to match.
		account, _ := s.account()
		return guesses.FoldIdentifier(s.identifier) == guesses.FoldIdentifier(account.Identifier)
	}

	// The form names nobody. It is probably the one with which the other tab has signed in.
	return slices.ContainsFunc(s.intent.Session.Methods, func(m store.Method) bool { return m.Name == store.MethodCode })
}
