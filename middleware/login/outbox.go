package login

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

const (
	// maxSending is how many calls of SendCode run in the background at once.
	maxSending = 32

	// maxInOutbox is how many messages may be waiting or being sent. Any more are dropped.
	maxInOutbox = 512
)

var (
	errOutboxFull   = fmt.Errorf("a code was dropped, because %d others are still to be sent", maxInOutbox)
	errOutboxBehind = errors.New("a code was dropped, because it expired while it waited to be sent")
)

// An outbox bounds the codes that are sent in the background. Each channel holds one element for each
// message that it counts.
type outbox struct {
	accepted chan struct{}
	sending  chan struct{}
}

func newOutbox() *outbox {
	return &outbox{
		accepted: make(chan struct{}, maxInOutbox),
		sending:  make(chan struct{}, maxSending),
	}
}

// sendUnsent starts to send the step's message, if it has one. Call it once the answer has been written.
// It never waits, because the time that a request takes must not reveal whether anything is sent.
func (s *step) sendUnsent() {
	if s.unsent == nil {
		return
	}

	select {
	case s.outbox.accepted <- struct{}{}:
		go s.sendInTurn(s.r.Context(), *s.unsent)
	default:
		s.logFailure(s.r.Context(), &callbackError{option: "SendCode", err: errOutboxFull})
	}
}

// sendInTurn delivers a message that the outbox has accepted, as soon as there is room.
func (f *Flow) sendInTurn(ctx context.Context, message Message) {
	defer func() { <-f.outbox.accepted }()

	select {
	case f.outbox.sending <- struct{}{}:
		defer func() { <-f.outbox.sending }()

		// The user has had their answer, so a failure is only logged.
		_ = f.deliver(ctx, message)
	case <-time.After(time.Until(message.ExpiresAt)):
		f.logFailure(ctx, &callbackError{option: "SendCode", err: errOutboxBehind})
	}
}

// deliver calls SendCode. If that fails, it logs the error and returns what a user at a prompt is told.
func (f *Flow) deliver(ctx context.Context, message Message) *failure {
	limited, cancel := context.WithTimeout(ctx, guesses.CheckTime)
	defer cancel()

	err := f.callSendCode(limited, message)
	if err == nil {
		return nil
	}

	// A mail server's error may quote the message.
	text := strings.ReplaceAll(err.Error(), message.Code, "[code]")
	f.logFailure(ctx, &callbackError{option: "SendCode", err: errors.New(text)})

	if limited.Err() != nil {
		return errMaybeSent
	}
	return errNotSent
}

func (f *Flow) callSendCode(ctx context.Context, message Message) (err error) {
	// In the background, a panic would end the whole process, and anyone could cause it.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()

	return f.opts.SendCode(ctx, message)
}
