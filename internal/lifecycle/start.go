package lifecycle

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Login holds all that a new session starts from.
type Login struct {
	Authentication
	Identity store.Identity

	// HasSecondFactor, if set, reports whether the user could reach aal2. It is called at most once, and
	// only for a valid identity.
	HasSecondFactor func(store.Identity) (bool, error)

	// Trust, if set, is what the browser holds for this identity. It may have ended.
	Trust *Trust

	// Replaces holds the tokens of the sessions that the new one ends.
	Replaces []store.TokenKey

	// Visitor, if set, is the visitor whose values move into the new session.
	Visitor store.Visitor
}

// Start stores a new session. It revokes the sessions that the new one replaces, and the identity's
// oldest sessions beyond MaxSessions. If the user has yet to give a second factor, and the browser is
// not trusted, the session is pending.
func (s *Sessions) Start(ctx context.Context, login Login) (Grant, error) {
	session, err := s.newSession(login)
	if err != nil {
		return Grant{}, fmt.Errorf("sessiongate: %w", err)
	}

	hasSecondFactor, err := s.askForSecondFactor(login, session)
	if err != nil {
		return Grant{}, err
	}

	// Trust counts for nothing once the user has no second factor, even if nobody has ended it.
	if login.mayUseTrust() && hasSecondFactor {
		grant, err := s.startTrusted(ctx, login, session)
		if !errors.Is(err, ErrNotTrusted) {
			return grant, err
		}
	}

	grant, err := s.newGrant(session, login.Authentication)
	if err != nil {
		return Grant{}, err
	}

	record := grant.Record
	if s.cfg.SecondFactorWithin > 0 && hasSecondFactor && record.Session.AAL < store.AAL2 {
		makePending(record, record.Session.IssuedAt.Add(s.cfg.SecondFactorWithin))
	}
	return s.storeGrant(ctx, login, grant)
}

// askForSecondFactor reports whether the user has a second factor. If the application cannot say, or if
// the answer would make no difference, it reports true without asking.
func (s *Sessions) askForSecondFactor(login Login, session store.Session) (bool, error) {
	matters := s.cfg.SecondFactorWithin > 0 || login.mayUseTrust()
	if !matters || login.HasSecondFactor == nil {
		return true, nil
	}
	return login.HasSecondFactor(session.Clone().Identity)
}

// storeGrant writes the session that a login has made, and does all that follows from that.
func (s *Sessions) storeGrant(ctx context.Context, login Login, grant Grant) (Grant, error) {
	record := grant.Record
	s.setDeadlines(record)

	// The identity's own sessions are revoked in the write that adds the new one, so that they do
	// not count toward the limit. One write cannot reach the sessions of other identities.
	own, others := splitByOwner(login.Replaces, ownerOf(record))
	if err := s.revokeTokens(ctx, others, revokedByLogin); err != nil {
		return Grant{}, err
	}

	// What follows takes several writes, and must not stop halfway if the client hangs up.
	ctx = context.WithoutCancel(ctx)

	visitor, err := s.readVisitor(ctx, login.Visitor, ownerOf(record))
	if err != nil {
		return Grant{}, err
	}

	change := store.Change{Owner: ownerOf(record), Add: record, Values: visitor.values, Revoke: own}
	if err := s.addWithinLimit(ctx, change, login.Authentication); err != nil {
		return Grant{}, err
	}

	if err := s.endVisitor(ctx, visitor, HolderOf(record)); err != nil {
		s.discard(ctx, record)
		return Grant{}, err
	}

	kind := eventLogin
	if IsPending(record) {
		kind = eventLoginPending
	}
	s.reportAuthentication(ctx, kind, &record.Session, login.Method)
	return grant, nil
}

// newGrant returns the record of a new session that has completed its first method, and its token.
func (s *Sessions) newGrant(session store.Session, auth Authentication) (Grant, error) {
	// The application's callbacks may have been slow, so the session's time begins only now.
	session.ID = uuid.New()
	session.IssuedAt = now()
	record := &store.Record{Session: session}

	tok, err := s.authenticate(record, auth, session.IssuedAt)
	if err != nil {
		return Grant{}, err
	}
	return Grant{Record: record, Token: tok}, nil
}

// newSession returns a session that has its identity and its lifetime, but no id and no method yet.
func (s *Sessions) newSession(login Login) (store.Session, error) {
	identity, err := login.Identity.Checked()
	if err != nil {
		return store.Session{}, err
	}
	if !identity.IsActive() {
		return store.Session{}, store.ErrIdentityInactive
	}

	session := store.Session{Active: true, Identity: identity}
	err = s.chooseLifetime(&session, login.Authentication)
	return session, err
}

// splitByOwner separates the keys of owner's tokens from all other keys.
func splitByOwner(keys []store.TokenKey, owner store.Owner) (own, others []store.TokenKey) {
	for _, key := range keys {
		if key.Owner == owner {
			own = append(own, key)
		} else {
			others = append(others, key)
		}
	}
	return own, others
}

// addWithinLimit makes a change that adds a session, confirms the login, and applies MaxSessions.
func (s *Sessions) addWithinLimit(ctx context.Context, change store.Change, auth Authentication) error {
	record := change.Add

	// If the login is final once it is written, the store applies the limit in the same write. That is
	// not done where there may be pending sessions, which the store would revoke as expired ones.
	if auth.Confirm == nil && s.cfg.SecondFactorWithin == 0 {
		change.MaxLive = s.cfg.MaxSessions
		return s.add(ctx, change)
	}

	liveBefore, err := s.liveBefore(ctx, change.Owner)
	if err != nil {
		return err
	}
	if err := s.add(ctx, change); err != nil {
		return err
	}

	if err := auth.confirm(); err != nil {
		s.discard(ctx, record)
		return err
	}

	if !IsPending(record) {
		s.evictOverLimit(ctx, record, liveBefore)
	}
	return nil
}

// add makes a change that adds a session, and reports the sessions that the change has ended.
func (s *Sessions) add(ctx context.Context, change store.Change) error {
	result, err := s.apply(ctx, change)

	identityID := change.Add.Session.Identity.ID
	s.reportEnded(ctx, revokedByLogin, identityID, result.Revoked)
	s.reportEnded(ctx, revokedOverLimit, identityID, result.Evicted)
	return err
}

// discard revokes a session whose login has failed after it was stored. If the revoke fails too,
// little harm is done, because nobody has been given the session's token.
func (s *Sessions) discard(ctx context.Context, record *store.Record) {
	_, _ = s.apply(ctx, store.Change{Owner: ownerOf(record), Revoke: []store.TokenKey{record.Token}})
}
