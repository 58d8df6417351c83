package login

import (
	"cmp"
	"context"
	"strings"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// This file offers and checks a sent code. Asking for one is in sendcode.go.

var (
	errCodeExpired = &failure{
		kind: failedExpired,
		text: "That code has expired, has been used, or was asked for in another browser. Ask for a new one.",
	}
	errNotACode = &failure{kind: failedWrong, text: "The code has eight digits. Enter those, and nothing else.", isUncounted: true}
	errLastTry  = &failure{kind: failedWrong, text: "The code is wrong, and that was its last try. Ask for a new one."}
)

// offersSentCode is true only where a first factor is asked for, so that one mailbox cannot count twice.
func (s *step) offersSentCode(asked prompt) bool {
	return asked.level == store.AAL1
}

// describeSentCode completes a page that offers a sent code. It withdraws the offer from a signed-in user
// who may not have a code, and adds the form for a code that has been asked for.
func (s *step) describeSentCode(p *Page) {
	if p.IdentifierFixed && s.refusesCodesTo(tidyIdentifier(p.Identifier)) {
		p.SendCode = false
		return
	}

	entersCode := s.method.name == store.MethodCode && !s.wantsCode

	code, err := s.loadCode(s.r.Context())
	if err != nil || s.isSessionUnknown {
		// The store has failed. A user who has just entered a code keeps the form, to try it again.
		p.Code = entersCode
		return
	}

	p.Code = code.isUsable()

	// The form for a code names whom that code is for, even if another tab has asked for it. After the last
	// try, the name saves the user from typing it again.
	if entersCode && !p.IdentifierFixed {
		p.Identifier = cmp.Or(string(code.Identifier), p.Identifier)
	}
	if p.Code {
		p.Identifier = cmp.Or(p.Identifier, string(code.Identifier))
	}
}

// refusesCodesTo reports whether Lookup says that the signed-in user may not have a code. If Lookup
// fails, the offer stands, since Lookup is asked again before any code is sent.
func (s *step) refusesCodesTo(identifier string) bool {
	ctx, cancel := context.WithTimeout(s.r.Context(), guesses.CheckTime)
	defer cancel()

	_, found, err := s.lookUp(ctx, identifier)
	if err != nil {
		return s.explain(s.r.Context(), err).kind == failedProblem
	}
	return !found
}

// lookUp returns the user to whom a code for this identifier may be sent. At a prompt, that can only be
// the session's own user.
func (s *step) lookUp(ctx context.Context, identifier string) (id store.Identity, found bool, err error) {
	id, err = s.opts.Lookup(ctx, identifier)
	if meansWrong(err) {
		return store.Identity{}, false, nil
	}
	if err != nil {
		return store.Identity{}, false, &callbackError{option: "Lookup", err: err}
	}

	if !id.IsActive() || s.isOtherUser(id) {
		return store.Identity{}, false, nil
	}
	return id, true, nil
}

// isOtherUser reports whether the request has a session that is not this user's.
func (s *step) isOtherUser(id store.Identity) bool {
	return s.intent.Session != nil && s.intent.Session.Identity.ID != id.ID
}

func (s *step) prepareSentCode() (guesses.Subject, error) {
	if err := s.checkOffered(); err != nil {
		return guesses.Subject{}, err
	}

	code, err := s.loadCode(s.r.Context())
	if err != nil {
		return guesses.Subject{}, err
	}
	if s.wantsCode {
		return s.prepareCodeRequest(code)
	}

	// A client need not name the user again, but must not be signed in as a user whom it did not mean.
	sentFor := string(code.Identifier)
	namesOtherUser := s.identifier != "" && guesses.FoldIdentifier(s.identifier) != guesses.FoldIdentifier(sentFor)

	switch {
	case s.secret == "":
		return guesses.Subject{}, errNoCode
	case !code.isUsable():
		return guesses.Subject{}, errCodeExpired
	case len(s.secret) != codeDigits || strings.Trim(s.secret, "0123456789") != "":
		return guesses.Subject{}, errNotACode
	case namesOtherUser:
		return guesses.Subject{}, s.wrongSecret()
	}

	s.identifier = sentFor
	return s.subjectFor(guesses.SentCode), nil
}

// checkSentCode spends the code if it is right, and otherwise one of its tries.
func (s *step) checkSentCode(ctx context.Context) (store.Identity, error) {
	// The application is asked first, so that its failure costs the user neither the code nor a try.
	id, found, err := s.lookUp(ctx, s.identifier)
	if err != nil {
		return store.Identity{}, s.explain(ctx, err)
	}

	hashes := s.codeHashes(s.secret)
	var verdict error

	// The verdict counts only once it has been written, so parallel guesses gain no tries.
	err = s.updateCode(func(code sentCode) (sentCode, bool) {
		if !code.isUsable() {
			verdict = errCodeExpired
			return code, false
		}

		if code.matches(hashes) && found && code.Owner == store.OwnerOf(id.ID) {
			verdict = nil
			s.checked = checkedSecret{identityID: id.ID, generation: code.Generation}
			return sentCode{}, true
		}

		code.WrongTries++
		verdict = ErrWrong
		if !code.isUsable() {
			verdict = errLastTry
		}
		return code, true
	})
	if err != nil {
		return store.Identity{}, s.explain(ctx, err)
	}
	return id, verdict
}
