package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Authentication is a method that a user has just completed, and the client that they used.
type Authentication struct {
	Method               store.Method
	IPAddress, UserAgent string
}

// Grant is a session that has just authenticated, and its new token.
type Grant struct {
	Record *store.Record
	Token  string
}

// Login is what a new session starts from.
type Login struct {
	Authentication
	Identity store.Identity
	// Lifetime, if set, is asked once the identity has been checked.
	Lifetime func(store.Identity) reserved.Lifetime
	// Replaces are the tokens of the sessions that the new one ends.
	Replaces []store.TokenKey
	// Visitor's values, if it is set, move into the new session.
	Visitor store.Visitor
}

func (s *Sessions) newRecord(login Login) (*store.Record, error) {
	id, err := login.Identity.Checked()
	if err != nil {
		return nil, err
	} else if !id.IsActive() {
		return nil, store.ErrIdentityInactive
	}
	record := &store.Record{Session: store.Session{ID: uuid.New(), Active: true, Identity: id}}
	if login.Lifetime != nil {
		chosen := login.Lifetime(login.Identity)
		if chosen.Lifespan < 0 || chosen.IdleTimeout < 0 {
			return nil, errors.New("Config.Lifetime returned a negative duration")
		}
		if chosen.Lifespan = cmp.Or(chosen.Lifespan, s.cfg.Usual.Lifespan); chosen != s.cfg.Usual {
			record.Session.Extra = store.Extra(chosen.Extra())
		}
	}
	record.Session.IssuedAt = now()
	return record, nil
}

// Start stores a new session. It revokes those that it replaces, and any beyond MaxSessions.
func (s *Sessions) Start(ctx context.Context, login Login) (Grant, error) {
	record, err := s.newRecord(login)
	if err != nil {
		return Grant{}, fmt.Errorf("sessiongate: %w", err)
	}
	tok, err := s.authenticate(record, login.Authentication, record.Session.IssuedAt)
	if err != nil {
		return Grant{}, err
	}
	s.setDeadlines(record)

	// The identity's own session goes in the same write, so it does not count toward the limit.
	change := store.Change{Owner: record.Token.Owner, Add: record, MaxLive: s.cfg.MaxSessions}
	var others []store.TokenKey
	for _, key := range login.Replaces {
		if key.Owner == change.Owner {
			change.Revoke = append(change.Revoke, key)
		} else {
			others = append(others, key)
		}
	}
	if err := s.revokeTokens(ctx, others, revokedByLogin); err != nil {
		return Grant{}, err
	}
	ctx = context.WithoutCancel(ctx)
	var hasVisitor bool
	if change.Values, hasVisitor, err = s.visitorValues(ctx, login.Visitor, change.Owner); err != nil {
		return Grant{}, err
	}
	result, err := s.apply(ctx, change)
	if err != nil {
		return Grant{}, err
	}
	s.reportEnded(ctx, revokedByLogin, record.Session.Identity.ID, result.Revoked)
	s.reportEnded(ctx, revokedOverLimit, record.Session.Identity.ID, result.Evicted)
	if hasVisitor {
		if err := s.endVisitor(ctx, login.Visitor, HolderOf(record), change.Values); err != nil {
			_, _ = s.apply(ctx, store.Change{Owner: change.Owner, Revoke: []store.TokenKey{record.Token}}) // nobody has its token in any case
			return Grant{}, err
		}
	}
	s.Report(ctx, authenticated("login", &record.Session, login.Method))
	return Grant{record, tok}, nil
}

// TokenRotation names the token that a reauthentication replaces.
type TokenRotation struct {
	Current store.TokenKey
	// Next is the token to replace it with, if the client can derive that again after
	// losing the response. Otherwise it is empty, and the new token is random.
	Next string
}

// recoveryWindow is how long after an authentication its response may be taken for lost.
const recoveryWindow = 2 * time.Minute

// Recover is FindLive for a token that the client has derived, not received.
func (s *Sessions) Recover(ctx context.Context, next store.TokenKey, now time.Time) (*store.Record, error) {
	record, err := s.FindLive(ctx, next, now)
	if record == nil || !recoverable(record, now) {
		return nil, err
	}
	return record, nil
}

func recoverable(record *store.Record, now time.Time) bool {
	return record.Session.Privileged(store.AAL1, recoveryWindow, now)
}

// Reauthenticate adds a method to a live session and replaces its token. If an earlier
// call has already moved the session on to tokens.Next, repeating that call's method
// changes nothing. Without such a session it returns [store.ErrNotFound].
func (s *Sessions) Reauthenticate(ctx context.Context, tokens TokenRotation, auth Authentication) (Grant, error) {
	var tok, kind string
	next, _ := token.Key(tokens.Next)
	record, err := s.rewrite(ctx, store.Query{Token: tokens.Current}, announced, func(record *store.Record, at time.Time) (err error) {
		movedOn := record.Token == next && recoverable(record, at)
		switch {
		case movedOn && repeats(auth.Method, &record.Session):
			// It is written all the same: the first call may still be waiting for the caches.
			tok, kind = tokens.Next, ""
			return nil
		case !movedOn && record.Token != tokens.Current:
			return store.ErrNotFound
		}
		before := record.Session.AAL
		if tok, err = s.authenticate(record, auth, at); !movedOn && tokens.Next != "" {
			tok, record.Token = tokens.Next, next
		}
		if kind = "refresh"; record.Session.AAL > before {
			kind = "step_up"
		}
		return err
	})
	if err != nil {
		return Grant{}, err
	}
	if kind != "" {
		s.Report(ctx, authenticated(kind, &record.Session, auth.Method))
	}
	return Grant{record, tok}, nil
}

func repeats(m store.Method, session *store.Session) bool {
	last := session.Methods[len(session.Methods)-1]
	return m.Name == last.Name && m.Level() == last.Level() && m.Provider == last.Provider && m.Organization == last.Organization
}

// authenticate does to record all that follows from a completed method, and returns
// its new token.
func (s *Sessions) authenticate(record *store.Record, auth Authentication, at time.Time) (tok string, err error) {
	session := &record.Session
	if err := session.Authenticate(auth.Method, at); err != nil {
		return "", fmt.Errorf("sessiongate: %w", err)
	}
	session.ExpiresAt, record.LastActive = at.Add(s.LifetimeOf(record).Lifespan), at
	session.Devices = withDevice(session.Devices, auth)
	tok, record.Token = token.New(store.OwnerOf(session.Identity.ID))
	return tok, nil
}
