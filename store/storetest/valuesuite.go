package storetest

import (
	"errors"
	"maps"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A valueSuite is a [suite] for one subtest of [RunValues].
type valueSuite struct {
	suite

	// values is the same store as suite.store.
	values store.ValueStore
}

// newVisitor creates a visitor that has no values, and is kept for the given time.
func (s valueSuite) newVisitor(lifetime time.Duration) store.Holder {
	s.Helper()

	h := store.Holder{Visitor: store.Visitor(uuid.New())}
	c := store.ValueChange{Holder: h, Name: "first", Data: []byte("1")}

	// Only a write with NewVisitor creates a visitor.
	s.wantWrite(c, store.ErrNotFound)

	c.NewVisitor = true
	c.KeepUntil = time.Now().Add(lifetime)
	s.wantWrite(c, nil)

	// The visitor outlives its last value.
	s.delete(h, "first")
	return h
}

// newHolders creates one holder of each kind: first a session, and then a visitor.
func (s valueSuite) newHolders() []store.Holder {
	session := s.add(newRecord("alice"))
	visitor := s.newVisitor(time.Hour)
	return []store.Holder{holderOf(session), visitor}
}

// wantWrite attempts the change, and checks that its error is want, which may be nil.
func (s valueSuite) wantWrite(c store.ValueChange, want error) {
	s.Helper()

	err := s.values.WriteValue(s.Context(), c)
	if !errors.Is(err, want) {
		s.Errorf("WriteValue of %q: error %v, want %v", c.Name, err, want)
	}
}

func (s valueSuite) set(h store.Holder, name, data string) {
	s.Helper()
	s.wantWrite(store.ValueChange{Holder: h, Name: name, Data: []byte(data)}, nil)
}

func (s valueSuite) delete(h store.Holder, name string) {
	s.Helper()
	s.wantWrite(store.ValueChange{Holder: h, Name: name}, nil)
}

func (s valueSuite) get(h store.Holder, name string) store.Value {
	s.Helper()

	values, err := s.values.Values(s.Context(), store.ValueQuery{Holder: h, Name: name})
	if err != nil || len(values) > 1 {
		s.Errorf("Values of one name: %d values, error %v", len(values), err)
	}
	return values[name]
}

// wantValues checks that the holder has exactly the given values, and that each has a revision.
func (s valueSuite) wantValues(h store.Holder, want map[string]string) {
	s.Helper()

	matches := func(value store.Value, data string) bool {
		return string(value.Data) == data && value.Revision != 0
	}

	got, err := s.values.Values(s.Context(), store.ValueQuery{Holder: h})
	if err != nil || !maps.EqualFunc(got, want, matches) {
		s.Errorf("Values: %.200v, error %v; want %.200q", got, err, want)
	}
}

// wantEnded checks that no value of the holder can be read, written or deleted.
func (s valueSuite) wantEnded(h store.Holder) {
	s.Helper()

	_, err := s.values.Values(s.Context(), store.ValueQuery{Holder: h})
	if !errors.Is(err, store.ErrNotFound) {
		s.Errorf("Values: error %v, want ErrNotFound", err)
	}

	s.wantWrite(store.ValueChange{Holder: h, Name: "late", Data: []byte("1")}, store.ErrNotFound)
	s.wantWrite(store.ValueChange{Holder: h, Name: "late"}, store.ErrNotFound)
}

// wantClaim claims the visitor for an identity, and checks that the error is want. A claim that
// succeeds must return one value, which has the name "a" and the data "1".
func (s valueSuite) wantClaim(h store.Holder, identityID string, keepFor time.Duration, want error) {
	s.Helper()

	got, err := s.values.ClaimVisitor(s.Context(), store.Claim{
		Visitor:   h.Visitor,
		Owner:     store.OwnerOf(identityID),
		KeepUntil: time.Now().Add(keepFor),
	})

	hasRightValues := len(got) == 1 && string(got["a"]) == "1"
	if !errors.Is(err, want) || (err == nil && !hasRightValues) {
		s.Errorf("ClaimVisitor: %q, error %v; want error %v", got, err, want)
	}
}
