package lifecycle

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// claimWindow is how long a repeated login gets the same visitor's values.
const claimWindow = time.Minute

// ErrVisitorSignedIn is for a write by a visitor whom a login has taken over. It must not make
// a new visitor, whom the browser's next user would inherit.
var ErrVisitorSignedIn = errors.New("the visitor has signed in")

// signInMark is a holder that exists once a visitor has signed in. A store does not tell
// such a visitor from one that it has lost.
func signInMark(visitor store.Visitor) store.Holder {
	sum := sha256.Sum256(append([]byte("signed in "), visitor[:]...))
	return store.Holder{Visitor: store.Visitor(sum[:])}
}

func (s *Sessions) whyGone(ctx context.Context, visitor store.Visitor) error {
	switch mark, err := s.Values(ctx, signInMark(visitor), ""); {
	case err != nil:
		return err
	case len(mark) > 0:
		return ErrVisitorSignedIn
	}
	return ErrNoVisitor
}

// visitorValues returns what a login's session starts with. It leaves a live visitor as it is,
// in case the session cannot be written.
func (s *Sessions) visitorValues(ctx context.Context, visitor store.Visitor, owner store.Owner) (_ map[string][]byte, isLive bool, _ error) {
	if s.values == nil || visitor == (store.Visitor{}) {
		return nil, false, nil
	}
	held, err := s.values.Values(ctx, store.ValueQuery{Holder: store.Holder{Visitor: visitor}})
	if errors.Is(err, store.ErrNotFound) { // perhaps this login is a repeat
		values, err := s.claim(ctx, visitor, owner)
		return values, false, err
	}
	values := make(map[string][]byte, len(held))
	for name, value := range held {
		values[name] = value.Data
	}
	return values, true, s.storeError(ctx, err)
}

// endVisitor follows the write of a session with the visitor's values. The claim has the last
// word on them: a write may have come between, or another identity's login.
func (s *Sessions) endVisitor(ctx context.Context, visitor store.Visitor, session store.Holder, copied map[string][]byte) error {
	_ = s.WriteValue(ctx, store.ValueChange{Holder: signInMark(visitor), Name: "signed in", Data: []byte("true"), NewVisitor: true}) // a failure is logged
	claimed, err := s.claim(ctx, visitor, session.Owner)
	for name, data := range copied {
		if err == nil && !bytes.Equal(claimed[name], data) {
			err = s.WriteValue(ctx, store.ValueChange{Holder: session, Name: name})
		}
	}
	for name, data := range claimed {
		if err == nil && !bytes.Equal(copied[name], data) {
			err = s.WriteValue(ctx, store.ValueChange{Holder: session, Name: name, Data: data})
		}
	}
	if errors.Is(err, store.ErrNotFound) { // the session has already been ended
		return nil
	}
	return err
}

func (s *Sessions) claim(ctx context.Context, visitor store.Visitor, owner store.Owner) (map[string][]byte, error) {
	values, err := s.values.ClaimVisitor(ctx, store.Claim{Visitor: visitor, Owner: owner, KeepUntil: now().Add(claimWindow)})
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return values, s.storeError(ctx, err)
}
