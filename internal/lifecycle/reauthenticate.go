package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// A TokenRotation names the token that a reauthentication replaces, and perhaps its replacement.
type TokenRotation struct {
	// Current is the key of the token that the client sent.
	Current store.TokenKey

	// Next, if set, is the token that replaces it. The client can derive this token again if the
	// response is lost. If Next is empty, the new token is random.
	Next string
}

// Reauthenticate adds a method to a live or pending session and replaces its token. It returns
// [store.ErrNotFound] if there is no such session.
//
// A double click or a lost response makes a client send its old token twice. The second call finds
// that the session has already moved on to tokens.Next, and succeeds all the same.
func (s *Sessions) Reauthenticate(ctx context.Context, tokens TokenRotation, auth Authentication) (Grant, error) {
	var outcome reauthentication
	var liveBefore []uuid.UUID

	edit := func(record *store.Record, at time.Time) (err error) {
		outcome, err = s.reauthenticate(record, tokens, auth, at)
		if err != nil {
			return err
		}

		// Confirming before the write as well nearly always spares the session from being revoked.
		if err := auth.confirm(); err != nil {
			return err
		}

		if outcome.eventKind == eventLogin {
			liveBefore, err = s.liveBefore(ctx, ownerOf(record))
		}
		return err
	}

	record, err := s.rewrite(ctx, store.Query{Token: tokens.Current}, evenIfPending, edit)
	if err != nil {
		return Grant{}, err
	}

	// The token has been replaced, so what follows must not stop if the client hangs up.
	ctx = context.WithoutCancel(ctx)

	// An outage must not sign the user out. The confirmation a moment ago is then enough, because a
	// RevokeAll since then has either revoked this session or chosen to keep it.
	if err := auth.confirm(); err != nil && !errors.Is(err, ErrUnavailable) {
		_ = s.revokeTokens(ctx, []store.TokenKey{record.Token}, revokedOnRequest)
		return Grant{}, err
	}

	if outcome.eventKind == eventLogin {
		s.evictOverLimit(ctx, record, liveBefore)
	}
	if outcome.eventKind != "" {
		s.reportAuthentication(ctx, outcome.eventKind, &record.Session, auth.Method)
	}
	return Grant{Record: record, Token: outcome.token}, nil
}

// reauthentication is what a call of Reauthenticate has done to a record.
type reauthentication struct {
	token     string
	eventKind string // empty if the call only repeated an earlier one
}

// reauthenticate edits record for Reauthenticate.
func (s *Sessions) reauthenticate(record *store.Record, tokens TokenRotation, auth Authentication, at time.Time) (reauthentication, error) {
	nextKey, _ := token.Key(tokens.Next)
	alreadyRotated := record.Token == nextKey && isRecoverable(record, at)

	// The token was replaced by a call that this client knows nothing of.
	if !alreadyRotated && record.Token != tokens.Current {
		return reauthentication{}, store.ErrNotFound
	}

	// This call repeats the one before it, so the record stays as it is. It is written all the
	// same, because the first call may still be waiting for the caches to hear of it.
	if alreadyRotated && isLastMethod(auth.Method, &record.Session) {
		return reauthentication{token: tokens.Next}, nil
	}

	if err := s.chooseLifetime(&record.Session, auth); err != nil {
		return reauthentication{}, err
	}

	levelBefore := record.Session.AAL
	wasPending := IsPending(record)
	tok, err := s.authenticate(record, auth, at)
	if err != nil {
		return reauthentication{}, err
	}

	// The first call takes the token that the client can derive. A later call with a different
	// method keeps the random one, because every method must replace the token.
	if !alreadyRotated && tokens.Next != "" {
		tok = tokens.Next
		record.Token = nextKey
	}

	outcome := reauthentication{token: tok}
	switch {
	case IsPending(record):
		outcome.eventKind = eventLoginPending
	case wasPending:
		outcome.eventKind = eventLogin
	case record.Session.AAL > levelBefore:
		outcome.eventKind = eventStepUp
	default:
		outcome.eventKind = eventRefresh
	}
	return outcome, nil
}

// isLastMethod reports whether method is the one that the session completed most recently.
func isLastMethod(method store.Method, session *store.Session) bool {
	last := session.Methods[len(session.Methods)-1]
	return method.Name == last.Name &&
		method.Level() == last.Level() &&
		method.Provider == last.Provider &&
		method.Organization == last.Organization
}

// recoveryWindow is how long after a reauthentication a client may claim to have lost the response.
const recoveryWindow = 2 * time.Minute

// Recover is like [Finder.FindLive] for a token that the client has derived, and not received.
// Such a token finds its session only within two minutes of the reauthentication.
func (f *Finder) Recover(ctx context.Context, next store.TokenKey, now time.Time) (*store.Record, error) {
	record, err := f.FindLive(ctx, next, now)
	if record == nil || !isRecoverable(record, now) {
		return nil, err
	}
	return record, nil
}

func isRecoverable(record *store.Record, now time.Time) bool {
	return record.Session.Privileged(store.AAL1, recoveryWindow, now)
}
