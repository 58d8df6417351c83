package login

import (
	"context"
	"slices"
	"strings"
	"unicode"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A longer code is wrong, and never reaches the application.
const maxCodeBytes = 128

// withoutSeparators removes the spaces and hyphens with which codes are often printed, and the
// invisible characters that copying one can bring along.
func withoutSeparators(code string) string {
	return strings.Map(func(c rune) rune {
		if unicode.In(c, unicode.White_Space, unicode.Dash, unicode.Cf) {
			return -1
		}
		return c
	}, code)
}

// offersCode reports whether this step takes a code of the named method from this user.
func (s *step) offersCode(account Account, methodName string) bool {
	return s.intent.Ask == store.AAL2 && s.opts.Code != nil && slices.Contains(account.Codes, methodName)
}

func (s *step) prepareCode() error {
	if s.intent.Session == nil {
		return errEnded
	}

	account, err := s.account()
	if err != nil {
		return err
	}

	if !s.offersCode(account, s.method.name) {
		return errNotOffered
	}
	if s.secret == "" {
		return &failure{kind: failedEmpty, text: "Enter the code."}
	}
	return nil
}

func (s *step) codeSubject() guesses.Subject {
	return guesses.Codes(s.intent.Session.Identity.ID)
}

func (s *step) checkCode(ctx context.Context) (store.Identity, error) {
	if !isPlainText(s.secret, maxCodeBytes) {
		return store.Identity{}, ErrWrong
	}

	// The callback gets a copy, so that it cannot change whose session is stepped up.
	err := s.opts.Code(ctx, s.intent.Session.Clone().Identity, s.method.name, s.secret)
	return s.intent.Session.Identity, err
}
