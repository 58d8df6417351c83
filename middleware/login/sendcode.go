package login

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

const (
	// resendAfter is how long a client must wait for another code.
	resendAfter = 30 * time.Second

	// doubleClickTime is how soon a second request for the same code is answered as the first was.
	doubleClickTime = 5 * time.Second
)

var (
	errNoIdentifier  = &failure{kind: failedEmpty, text: "Enter your username or e-mail address."}
	errBadIdentifier = &failure{kind: failedWrong, text: "That is not a username or an e-mail address.", isUncounted: true}
	errNotOwnAccount = &failure{kind: failedWrong, text: "A code cannot be sent for that name. Confirm in another way."}
	errNotSent       = &failure{
		kind:       failedUnavailable,
		text:       "The code could not be sent. Try again in a moment.",
		retryAfter: time.Second,
	}

	// errMaybeSent says the same to the user. It is counted, because a message may have gone out.
	errMaybeSent = new(*errNotSent)
)

// asksForCode reports whether a form of the method "code" asks for a code, and does not enter one.
func asksForCode(fields url.Values) bool {
	// Kratos's form has both the code's field and a button named resend.
	if fields.Get("resend") != "" {
		return true
	}

	// A blank code without a name comes from the form for entering one.
	return fields.Get("code") == "" && (fields.Has("identifier") || !fields.Has("code"))
}

// A tooSoonError refuses a client that has asked for a code a moment ago.
type tooSoonError struct {
	last sentCode
	wait time.Duration
}

func (e *tooSoonError) Error() string {
	return fmt.Sprintf("another code may be asked for in %v", e.wait)
}

// checkResend returns a [*tooSoonError] if this code may not be replaced yet.
func (c sentCode) checkResend() error {
	if wait := time.Until(c.SentAt.Add(resendAfter)); wait > 0 {
		return &tooSoonError{last: c, wait: wait}
	}
	return nil
}

// prepareCodeRequest is prepareSentCode for a form that asks for a code. last is the code before it.
func (s *step) prepareCodeRequest(last sentCode) (guesses.Subject, error) {
	if err := s.fillInIdentifier(); err != nil {
		return guesses.Subject{}, err
	}
	if s.r.PostForm.Has("resend") {
		s.identifier = cmp.Or(s.identifier, string(last.Identifier))
	}

	switch {
	case s.identifier == "":
		return guesses.Subject{}, errNoIdentifier
	case !isPlainText(s.identifier, maxIdentifierBytes):
		return guesses.Subject{}, errBadIdentifier
	case s.leftCodeBlank(last):
		return guesses.Subject{}, errNoCode
	}
	return s.subjectFor(guesses.CodeRequest), last.checkResend()
}

// leftCodeBlank reports whether the request is Kratos's form for entering a code, sent without one. That
// form repeats the identifier, but its user does not want the last code replaced.
func (s *step) leftCodeBlank(last sentCode) bool {
	hasBlankCode := s.r.PostForm.Has("code") && s.r.PostForm.Get("resend") == ""
	return hasBlankCode && last.isUsable() && string(last.Identifier) == s.identifier
}

// sendCode makes a code, stores it, has it sent, and finishes the reservation.
func (s *step) sendCode(reservation *guesses.Reservation) (err error) {
	// This is deferred so that a callback's panic does not leave the reservation in the way. If the store
	// cannot count the code, that has been logged, and the user who has been promised it still gets it.
	defer func() {
		_ = reservation.Finish(s.r.Context(), countsAsSent(err))
	}()

	id, found, err := s.chooseRecipient(reservation)
	if err != nil {
		return s.explain(s.r.Context(), err)
	}

	if s.intent.Session == nil {
		return s.sendAfterAnswer(id, found)
	}
	return s.sendAndWait(id)
}

// countsAsSent reports whether a request for a code that has ended with err counts toward the limits.
func countsAsSent(err error) bool {
	if failed, ok := errors.AsType[*failure](err); ok {
		return failed == errMaybeSent || failed.isWrongTry()
	}
	return err == nil
}

// sendAfterAnswer serves a sign-in. It does the same whether or not the user was found, except that it
// leaves a message only for one who was.
func (s *step) sendAfterAnswer(id store.Identity, found bool) error {
	message := s.newMessage(id)
	if _, _, err := s.storeCode(message, s.codeHashes(message.Code)[0]); err != nil {
		return err
	}

	if found {
		s.unsent = &message
	}
	return nil
}

// sendAndWait serves a prompt. If the code cannot be sent, the client's last code still works.
func (s *step) sendAndWait(id store.Identity) error {
	// The record gets its hash only once the code has been sent. A failure is not counted, so otherwise a
	// sender that keeps failing would give a guesser any number of tries.
	message := s.newMessage(id)
	stored, last, err := s.storeCode(message, nil)
	if err != nil {
		return err
	}

	if failed := s.deliver(s.r.Context(), message); failed != nil {
		// If the store fails too, that has been logged, and the user can soon ask again.
		_ = s.replaceCode(stored, last)
		return failed
	}

	sent := stored
	sent.Hash = s.codeHashes(message.Code)[0]
	if err := s.replaceCode(stored, sent); err != nil {
		return errMaybeSent
	}
	return nil
}

// chooseRecipient runs Before, and looks the user up. Only a prompt admits that there is no such user.
func (s *step) chooseRecipient(reservation *guesses.Reservation) (id store.Identity, found bool, err error) {
	ctx, cancel := context.WithDeadline(s.r.Context(), reservation.Deadline())
	defer cancel()

	if err := s.runBefore(ctx); err != nil {
		return store.Identity{}, false, err
	}

	id, found, err = s.lookUp(ctx, s.identifier)
	switch {
	case ctx.Err() != nil:
		return store.Identity{}, false, s.tooSlow()
	case err == nil && !found && s.intent.Session != nil:
		return store.Identity{}, false, errNotOwnAccount
	}
	return id, found, err
}

// storeCode replaces the client's last code with that of a message. It returns both records.
func (s *step) storeCode(message Message, hash []byte) (stored, last sentCode, err error) {
	owner := store.OwnerOf(message.Identity.ID)
	note, err := s.parts.Sessions.LastRevokeAll(s.r.Context(), owner)
	if err != nil {
		return sentCode{}, sentCode{}, err
	}

	stored = sentCode{
		Identifier: []byte(s.identifier),
		Owner:      owner,
		Generation: note.Generation,
		Hash:       hash,
		SentAt:     message.ExpiresAt.Add(-codeLifetime),
	}

	// A RevokeAll during Lookup outdates the code too, because Lookup may have returned an old address.
	if note.At.After(s.receivedAt) {
		stored.Generation = ""
	}

	// Another request of this client may have stored a code since this one was prepared.
	var tooSoon error
	err = s.updateCode(func(current sentCode) (sentCode, bool) {
		last = current
		tooSoon = current.checkResend()
		return stored, tooSoon == nil
	})
	return stored, last, cmp.Or(err, tooSoon)
}

// replaceCode writes next in the place of old, unless the client has asked for another code since.
func (s *step) replaceCode(old, next sentCode) error {
	return s.updateCode(func(current sentCode) (sentCode, bool) {
		return next, current.SentAt.Equal(old.SentAt)
	})
}

// newMessage makes a code for a user.
func (s *step) newMessage(id store.Identity) Message {
	return Message{
		Identity:       id,
		Code:           newCode(),
		ExpiresAt:      time.Now().Add(codeLifetime),
		Step:           s.promptFor(Account{}).step,
		AcceptLanguage: lifecycle.PrintableText(strings.Join(s.r.Header["Accept-Language"], ", ")),
		IPAddress:      lifecycle.PrintableText(s.parts.ClientIP(s.r)),
		UserAgent:      lifecycle.PrintableText(s.r.UserAgent()),
	}
}

// forgiveRepeatedRequest returns nil in place of err if a request for a code has been turned down only
// because it is the second half of a double click.
func (s *step) forgiveRepeatedRequest(err error) error {
	tooSoon, isTooSoon := errors.AsType[*tooSoonError](err)
	_, isThrottled := errors.AsType[*guesses.ThrottledError](err)
	if !s.wantsCode || (!isTooSoon && !isThrottled) {
		return err
	}

	// The first request has been waited for, so the record shows how it ended.
	code, storeErr := s.loadCode(s.r.Context())
	if storeErr != nil {
		return storeErr
	}
	if isTooSoon && !code.SentAt.Equal(tooSoon.last.SentAt) {
		return errNotSent
	}

	isSameCode := code.isUsable() && string(code.Identifier) == s.identifier
	if isSameCode && s.receivedAt.Sub(code.SentAt) < doubleClickTime {
		return nil
	}
	return err
}
