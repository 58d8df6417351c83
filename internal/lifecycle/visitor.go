package lifecycle

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// claimWindow is how long a repeated login, as after a double click, gets the same visitor's values.
const claimWindow = time.Minute

// ErrVisitorSignedIn is returned for a write by a visitor whom a login has taken over. Such a write
// must not make a new visitor, whose values the browser's next user would inherit.
var ErrVisitorSignedIn = errors.New("the visitor has signed in")

// signInMark returns the record that exists once a visitor has signed in. It is needed because a
// store gives the same answer for such a visitor as for one that has expired.
func (s *Sessions) signInMark(visitor store.Visitor) expiring.Record {
	sum := sha256.Sum256(append([]byte("signed in "), visitor[:]...))
	return s.Expiring(expiring.Key(sum[:]), "signed in")
}

// arrivingVisitor is the visitor that a login takes over, as the login first found it.
type arrivingVisitor struct {
	id     store.Visitor
	values map[string][]byte // what the new session starts with
	isLive bool              // the visitor has yet to be ended
}

// readVisitor reads the values that a login's session starts with. It leaves a live visitor as it
// is, so that nothing is lost if the session cannot be written.
func (s *Sessions) readVisitor(ctx context.Context, id store.Visitor, owner store.Owner) (arrivingVisitor, error) {
	if !s.HasValues() || id == (store.Visitor{}) {
		return arrivingVisitor{}, nil
	}

	stored, err := s.values.Values(ctx, store.ValueQuery{Holder: store.Holder{Visitor: id}})
	if errors.Is(err, store.ErrNotFound) {
		// If this login repeats one that has just claimed the visitor, it gets the same values.
		values, err := s.claimVisitor(ctx, id, owner)
		return arrivingVisitor{id: id, values: values}, err
	}
	if err != nil {
		return arrivingVisitor{}, err
	}

	values := make(map[string][]byte, len(stored))
	for name, value := range stored {
		values[name] = value.Data
	}
	return arrivingVisitor{id: id, values: values, isLive: true}, nil
}

// endVisitor ends a live visitor, once a session has been written with a copy of its values.
func (s *Sessions) endVisitor(ctx context.Context, visitor arrivingVisitor, session store.Holder) error {
	if !visitor.isLive {
		return nil
	}

	// If the mark cannot be written, the failure is logged and the login goes on without it.
	mark := expiring.Content{Data: []byte("true"), ExpiresAt: now().Add(s.cfg.Usual.Lifespan)}
	_ = s.signInMark(visitor.id).Put(ctx, mark)

	claimed, err := s.claimVisitor(ctx, visitor.id, session.Owner)
	if err != nil {
		return err
	}

	// The claim has the last word on the values. Since they were copied, another request may have
	// written one, or another identity's login may have claimed them all.
	err = s.correctValues(ctx, session, visitor.values, claimed)
	if errors.Is(err, store.ErrNotFound) {
		// The session has already been revoked, so its values no longer matter.
		return nil
	}
	return err
}

// correctValues changes a session's values from those that were copied to those that were claimed.
// It deletes first, so that the new values have room.
func (s *Sessions) correctValues(ctx context.Context, session store.Holder, copied, claimed map[string][]byte) error {
	for name, data := range copied {
		if bytes.Equal(claimed[name], data) {
			continue
		}
		if err := s.WriteValue(ctx, store.ValueChange{Holder: session, Name: name}); err != nil {
			return err
		}
	}

	for name, data := range claimed {
		if bytes.Equal(copied[name], data) {
			continue
		}
		if err := s.WriteValue(ctx, store.ValueChange{Holder: session, Name: name, Data: data}); err != nil {
			return err
		}
	}
	return nil
}

// claimVisitor ends a visitor and returns its values. It returns none if the visitor has expired,
// or if another owner has claimed it.
func (s *Sessions) claimVisitor(ctx context.Context, id store.Visitor, owner store.Owner) (map[string][]byte, error) {
	values, err := s.values.ClaimVisitor(ctx, store.Claim{
		Visitor:   id,
		Owner:     owner,
		KeepUntil: now().Add(claimWindow),
	})
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return values, err
}
