package storetest

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// briefLifetime is how long a test keeps a record or a visitor that it wants to see expire.
const briefLifetime = 2 * time.Second

// expiryMargin is how long after an expiry a test waits, to allow for a store that rounds times.
const expiryMargin = 50 * time.Millisecond

// A suite is one subtest of [Run] together with its store. Its methods call the store, and fail the
// test if the result is not the expected one.
type suite struct {
	*testing.T
	store store.Store
}

func (s suite) apply(c store.Change) store.Result {
	s.Helper()

	result, err := s.store.Apply(s.Context(), c)
	if err != nil {
		s.Fatalf("Apply: %v", err)
	}
	return result
}

// add stores r as a new session, and returns r.
func (s suite) add(r *store.Record) *store.Record {
	s.Helper()
	s.apply(store.Change{Owner: ownerOf(r), Add: r})
	return r
}

// replace overwrites the stored record with r, which must have the stored revision.
func (s suite) replace(r *store.Record) {
	s.Helper()
	s.apply(store.Change{Owner: ownerOf(r), Replace: r})
}

// rotateToken gives the session a new token, and returns the record that it wrote.
func (s suite) rotateToken(current store.TokenKey) *store.Record {
	s.Helper()

	r := s.find(current)
	r.Token = newToken(ownerOf(r))
	s.replace(r)
	return r
}

// keepUntil changes how long the session's record is kept.
func (s suite) keepUntil(token store.TokenKey, until time.Time) {
	s.Helper()

	r := s.find(token)
	r.KeepUntil = until
	s.replace(r)
}

func (s suite) revoke(token store.TokenKey) store.Result {
	s.Helper()
	return s.apply(store.Change{Owner: token.Owner, Revoke: []store.TokenKey{token}})
}

// find returns a copy of the token's record, which the test may change.
func (s suite) find(token store.TokenKey) *store.Record {
	s.Helper()

	r, err := s.store.Find(s.Context(), store.Query{Token: token})
	if err != nil {
		s.Fatalf("Find: %v", err)
	}

	clone := *r
	clone.Session = *r.Session.Clone()
	return &clone
}

// list returns all records of one identity.
func (s suite) list(identityID string) []*store.Record {
	s.Helper()

	records, next, err := s.store.List(s.Context(), store.ListQuery{Owner: store.OwnerOf(identityID)})
	if err != nil || next != "" {
		s.Fatalf("List: cursor %q, error %v", next, err)
	}
	return records
}

// wantListed checks how many records the store lists for one identity.
func (s suite) wantListed(identityID string, want int) {
	s.Helper()

	got := len(s.list(identityID))
	if got != want {
		s.Errorf("listed %d records, want %d", got, want)
	}
}

// wantAbsent checks that the query finds no record.
func (s suite) wantAbsent(q store.Query) {
	s.Helper()

	_, err := s.store.Find(s.Context(), q)
	if !errors.Is(err, store.ErrNotFound) {
		s.Errorf("Find: error %v, want ErrNotFound", err)
	}
}

// wantConflict checks that the store refuses the change as a conflict.
func (s suite) wantConflict(c store.Change) {
	s.Helper()

	_, err := s.store.Apply(s.Context(), c)
	if !errors.Is(err, store.ErrConflict) {
		s.Errorf("Apply: error %v, want ErrConflict", err)
	}
}

// wantActive checks the Active field that is stored for each of the records.
func (s suite) wantActive(want bool, records ...*store.Record) {
	s.Helper()

	for i, r := range records {
		got := s.find(r.Token).Session.Active
		if got != want {
			s.Errorf("record %d: Active is %t", i, got)
		}
	}
}

// wantIDs checks that got holds exactly the session ids of the given records, in any order.
func (s suite) wantIDs(got []uuid.UUID, want ...*store.Record) {
	s.Helper()

	isMissing := func(r *store.Record) bool {
		return !slices.Contains(got, r.Session.ID)
	}
	if len(got) != len(want) || slices.ContainsFunc(want, isMissing) {
		s.Errorf("got ids %v, want the %d of the given records", got, len(want))
	}
}

// wantEqual checks that two records are equal, apart from the fields that the store sets.
func (s suite) wantEqual(got, want *store.Record) {
	s.Helper()

	gotJSON := s.comparableJSON(*got)
	wantJSON := s.comparableJSON(*want)
	if !bytes.Equal(gotJSON, wantJSON) {
		s.Errorf("got  %s\nwant %s", gotJSON, wantJSON)
	}
}

// comparableJSON encodes a record without the fields that the store sets.
func (s suite) comparableJSON(r store.Record) []byte {
	s.Helper()

	r.Revision = 0
	r.Cached = false

	text, err := json.Marshal(r)
	if err != nil {
		s.Fatal(err)
	}
	return text
}
