package login

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

const (
	challengeLifetime = 5 * time.Minute
	maxStateBytes     = 16 << 10

	// spentChallengeName names the record that says that a challenge has been answered.
	spentChallengeName = "spent challenge v1"
)

// A challenge is what the flow must remember between the two requests of a passkey. Every visit to the page
// may ask for one, so it is not stored. It travels in the field passkey_state, sealed so that it opens only
// for the same client and session.
type challenge struct {
	ID       []byte    `json:"id"` // 16 random bytes
	IssuedAt time.Time `json:"issued_at"`

	// Generation is that of the note of the session's user. It is empty at a sign-in.
	Generation string `json:"generation"`

	// State is the application's. It follows the JSON, so that it is not put into base 64 twice.
	State []byte `json:"-"`
}

// challengeAnswer is the answer to a form that asks for a challenge.
type challengeAnswer struct {
	Options json.RawMessage `json:"options"`
	State   string          `json:"state"`
}

// writeChallenge answers a form that asks for a challenge. Only a script sends one, so a failure is JSON too.
func (s *step) writeChallenge(w http.ResponseWriter) {
	answer, err := s.newChallenge()
	if err != nil {
		writeFailure(w, s.explain(s.r.Context(), err))
		return
	}
	writeJSON(w, http.StatusOK, answer)
}

func (s *step) newChallenge() (challengeAnswer, error) {
	if err := s.checkOffered(); err != nil {
		return challengeAnswer{}, err
	}
	if err := s.beginCheck(); err != nil {
		return challengeAnswer{}, err
	}

	c := challenge{ID: make([]byte, len(expiring.Key{})), IssuedAt: time.Now(), Generation: s.checked.generation}
	_, _ = rand.Read(c.ID) // rand.Read never fails.

	options, state, err := s.callBegin()
	if err != nil {
		return challengeAnswer{}, &callbackError{option: "Passkeys.Begin", err: err}
	}

	c.State = state
	return challengeAnswer{Options: options, State: s.sealChallenge(c)}, nil
}

// callBegin calls the application, and checks that the results can be sent.
func (s *step) callBegin() (options, state []byte, err error) {
	ctx, cancel := context.WithTimeout(s.r.Context(), guesses.CheckTime)
	defer cancel()

	options, state, err = s.opts.Passkeys.Begin(ctx, s.promptedUser())
	switch {
	case err != nil:
		return nil, nil, err
	case !json.Valid(options):
		return nil, nil, errors.New("the options are not JSON")
	case len(state) > maxStateBytes:
		return nil, nil, fmt.Errorf("the state has %d bytes, and the limit is 16 KiB", len(state))
	}
	return options, state, nil
}

// promptedUser returns a copy of the session's identity, or nil if there is no session.
func (s *step) promptedUser() *store.Identity {
	if s.intent.Session == nil {
		return nil
	}
	return &s.intent.Session.Clone().Identity
}

// sealChallenge seals two bytes that give the length of the challenge's JSON, that JSON, and the state.
func (s *step) sealChallenge(c challenge) string {
	// Bytes, a string and a time of today always encode.
	text, _ := json.Marshal(c)

	payload := binary.BigEndian.AppendUint16(nil, uint16(len(text)))
	payload = append(payload, text...)
	payload = append(payload, c.State...)
	return s.challengeSealer.Seal(payload, []byte(s.clientAndSession()), c.IssuedAt.Add(challengeLifetime))
}

// openChallenge reports false unless the text is a challenge for this client and session that has not expired.
func (s *step) openChallenge(sealed string) (challenge, bool) {
	// The limit on the request's body bounds the text.
	opened, ok := s.challengeSealer.OpenLong(sealed, []byte(s.clientAndSession()))
	if !ok || opened.Expired() {
		return challenge{}, false
	}

	// Only sealChallenge can have made the payload, so its length is right.
	end := 2 + binary.BigEndian.Uint16(opened.Payload)
	c := challenge{State: opened.Payload[end:]}
	err := json.Unmarshal(opened.Payload[2:end], &c)
	return c, err == nil
}

// spendChallenge makes sure that the step's challenge is accepted only once. It returns a function that
// undoes that.
func (s *step) spendChallenge(ctx context.Context) (undo func(), err error) {
	record := s.parts.Sessions.Expiring(expiring.Key(s.challenge.ID), spentChallengeName)

	// The record must outlast the challenge even for an instance whose clock is behind.
	spent := expiring.Content{Data: []byte("true"), ExpiresAt: s.challenge.IssuedAt.Add(challengeLifetime + clockSlack)}

	err = record.PutIfUnchanged(ctx, 0, spent)
	if errors.Is(err, store.ErrConflict) {
		return nil, errChallengeExpired
	}

	// If the store fails, that has been logged, and the user only needs a new challenge.
	return func() { _ = record.Delete(ctx) }, err
}
