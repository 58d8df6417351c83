package login

import (
	"context"
	"slices"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A longer answer is wrong, and never reaches the application.
const maxAnswerBytes = 16 << 10

var (
	errChallengeExpired = &failure{kind: failedExpired, text: "That request for a passkey has expired. Try again."}
	errNotVerified      = &failure{
		kind: failedWrong,
		text: "That key did not check a PIN or a fingerprint, so it is not enough here. Use another key or another method.",
	}
)

func (s *step) offersPasskey(asked prompt) bool {
	canAnswer := asked.level == store.AAL1 || asked.level == store.AAL2
	return asked.step == stepSignIn || (asked.account.Passkey && canAnswer)
}

func (s *step) preparePasskey() (guesses.Subject, error) {
	if err := s.checkOffered(); err != nil {
		return guesses.Subject{}, err
	}
	if len(s.secret) > maxAnswerBytes {
		return guesses.Subject{}, s.wrongSecret()
	}

	var ok bool
	s.challenge, ok = s.openChallenge(s.r.PostForm.Get("passkey_state"))
	if !ok {
		return guesses.Subject{}, errChallengeExpired
	}

	if s.intent.Session != nil && !s.intent.Pending {
		return guesses.Passkey().OwnedBy(s.intent.Session), nil
	}
	return guesses.Passkey(), nil
}

func (s *step) checkPasskey(ctx context.Context) (store.Identity, error) {
	// A RevokeAll outdates the answer if it has come after the challenge. At a sign-in only the clocks can
	// tell. They get no slack, or no passkey would work for that long after each RevokeAll.
	s.checked.since = s.challenge.IssuedAt
	s.checked.generation = s.challenge.Generation

	// The challenge is spent first. If the application saw one answer twice, it would take the key for a copy.
	undoSpending, err := s.spendChallenge(ctx)
	if err != nil {
		return store.Identity{}, s.explain(ctx, err)
	}

	who, userVerified, err := s.opts.Passkeys.Finish(ctx, s.promptedUser(), s.challenge.State, []byte(s.secret))
	if err != nil {
		// Made-up answers must leave nothing behind in the store.
		undoSpending()
		return store.Identity{}, err
	}

	switch {
	case s.isOtherUser(who):
		return store.Identity{}, ErrWrong
	case userVerified:
		s.completed = store.Method{Name: store.MethodPasskey, AAL: store.AAL2}
	case s.takesKeyAsSecondFactor():
		s.completed = store.Method{Name: store.MethodWebAuthn}
	default:
		return store.Identity{}, errNotVerified
	}
	return who, nil
}

// takesKeyAsSecondFactor reports whether merely having a key is enough at this step. The first factor must
// not have been a passkey, which may be the same key.
func (s *step) takesKeyAsSecondFactor() bool {
	if s.intent.Ask != store.AAL2 {
		return false
	}

	return slices.ContainsFunc(lifecycle.OwnMethods(s.intent.Session), func(m store.Method) bool {
		return isFirstFactor(m) && m.Name != store.MethodPasskey
	})
}
