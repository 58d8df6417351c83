package storetest

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// testValueRoundTrip checks that names and data are stored exactly, and only for their own holder.
func testValueRoundTrip(s valueSuite) {
	bystanders := s.newHolders()
	longestName := strings.Repeat("é", 64)

	for _, h := range s.newHolders() {
		want := map[string]string{
			"a":          "\x00\xff",
			"A":          `"名前"`,
			"a b":        "3",
			`';--{*}%_\`: "4",
			longestName:  "5",
		}

		s.set(h, "a", "replaced")
		for name, data := range want {
			s.set(h, name, data)
		}
		s.wantValues(h, want)

		s.delete(h, "A")
		s.delete(h, "unknown")
		delete(want, "A")
		s.wantValues(h, want)
	}

	for _, h := range bystanders {
		s.wantValues(h, nil)
	}

	// A session is found only by its own id together with its own owner.
	session := bystanders[0]
	s.wantEnded(store.Holder{Owner: store.OwnerOf("bob"), Session: session.Session})
	s.wantEnded(store.Holder{Owner: session.Owner, Session: uuid.New()})

	// Neither values nor visitors appear in the list of sessions.
	records, _, err := s.store.List(s.Context(), store.ListQuery{Limit: 100})
	if len(records) != 2 || err != nil {
		s.Errorf("listed %d records, error %v; want the 2 sessions", len(records), err)
	}
}

// testValueConditions checks that a write with IfUnchanged succeeds only with the stored revision.
func testValueConditions(s valueSuite) {
	for _, h := range s.newHolders() {
		// Revision zero matches only while there is no value.
		c := store.ValueChange{Holder: h, Name: "a", Data: []byte("1"), IfUnchanged: true}
		s.wantWrite(c, nil)
		s.wantWrite(c, store.ErrConflict)

		// A write to another name keeps the revision. A write of the same data changes it.
		c.Revision = s.get(h, "a").Revision
		s.set(h, "b", "2")
		s.wantWrite(c, nil)
		s.wantWrite(c, store.ErrConflict)

		// A deletion can be conditional too.
		c.Revision = s.get(h, "a").Revision
		c.Data = nil
		s.wantWrite(c, nil)
		s.wantWrite(c, store.ErrConflict)

		// A value that is set again does not get its old revision back.
		s.set(h, "a", "1")
		s.wantWrite(c, store.ErrConflict)

		s.wantValues(h, map[string]string{"a": "1", "b": "2"})
	}
}

// testRacingValueWrites checks that conditions and the limit on bytes hold for concurrent writes.
func testRacingValueWrites(s valueSuite) {
	race := func(c store.ValueChange, wins *atomic.Int32, errIfLost error) {
		err := s.values.WriteValue(s.Context(), c)
		switch {
		case err == nil:
			wins.Add(1)
		case !errors.Is(err, errIfLost):
			s.Error(err)
		}
	}

	for _, h := range s.newHolders() {
		var conditionalWins, largeWins atomic.Int32
		var wg sync.WaitGroup
		for i := range 12 {
			conditional := store.ValueChange{Holder: h, Name: "first", Data: []byte("1"), IfUnchanged: true}
			large := store.ValueChange{
				Holder: h,
				Name:   strconv.Itoa(i),
				Data:   make([]byte, store.MaxValueBytes/3),
			}

			wg.Go(func() {
				race(conditional, &conditionalWins, store.ErrConflict)
				race(large, &largeWins, store.ErrTooLarge)
			})
		}
		wg.Wait()

		if conditionalWins.Load() != 1 || largeWins.Load() != 3 {
			s.Errorf("%d conditional writes succeeded and %d large ones, want 1 and 3",
				conditionalWins.Load(), largeWins.Load())
		}
	}
}

// testValueLimits checks that a holder can reach the limits on bytes and names, but not exceed them.
func testValueLimits(s valueSuite) {
	const smallValues = store.MaxValueNames - 1

	for _, h := range s.newHolders() {
		// One large value and many values of one byte reach both limits exactly.
		want := map[string]string{"0": strings.Repeat("x", store.MaxValueBytes-smallValues)}
		s.set(h, "0", want["0"])
		for i := 1; i <= smallValues; i++ {
			name := strconv.Itoa(i)
			want[name] = "x"
			s.set(h, name, "x")
		}

		oneMoreByte := store.ValueChange{Holder: h, Name: "1", Data: []byte("xx")}
		s.wantWrite(oneMoreByte, store.ErrTooLarge)

		// Once the large value is small, only the limit on names is in the way.
		want["0"] = "x"
		s.set(h, "0", "x")
		oneMoreName := store.ValueChange{Holder: h, Name: "one too many", Data: []byte("x")}
		s.wantWrite(oneMoreName, store.ErrTooLarge)

		s.wantValues(h, want)
	}
}

// testValuesFollowTheSession checks that values survive changes to their session, and end with it.
func testValuesFollowTheSession(s valueSuite) {
	revoke := func(r *store.Record) {
		s.revoke(r.Token)
	}
	revokeAll := func(r *store.Record) {
		s.apply(store.Change{Owner: ownerOf(r), RevokeAll: true})
	}
	evict := func(r *store.Record) {
		s.apply(store.Change{Owner: ownerOf(r), Add: newRecord("alice"), MaxLive: 1})
	}

	for _, endSession := range []func(*store.Record){revoke, revokeAll, evict} {
		r := newRecord("alice")
		s.apply(store.Change{
			Owner:  ownerOf(r),
			Add:    r,
			Values: map[string][]byte{"a": []byte("1"), "b": []byte("2")},
		})

		// A write to a value does not change the record's revision, so the Replace must succeed.
		r = s.find(r.Token)
		s.set(holderOf(r), "b", "3")
		r.Token = newToken(ownerOf(r))
		s.replace(r)

		s.apply(store.Change{Owner: ownerOf(r), Identity: &r.Session.Identity})
		s.wantValues(holderOf(r), map[string]string{"a": "1", "b": "3"})

		endSession(r)
		s.wantEnded(holderOf(r))
	}
}

// testClaim checks that a claim ends a visitor, and that only the same identity can repeat it.
func testClaim(s valueSuite) {
	h := s.newVisitor(time.Hour)
	s.set(h, "a", "1")

	s.wantClaim(h, "alice", time.Hour, nil)
	s.wantEnded(h)

	s.wantClaim(h, "bob", time.Hour, store.ErrNotFound)
	s.wantClaim(h, "alice", time.Hour, nil)

	unknown := store.Holder{Visitor: store.Visitor{1}}
	s.wantClaim(unknown, "alice", time.Hour, store.ErrNotFound)
}

// testValueExpiry checks that values last exactly as long as their holder is kept.
func testValueExpiry(s valueSuite) {
	addBriefSession := func() *store.Record {
		r := newRecord("alice")
		r.KeepUntil = time.Now().Add(briefLifetime)
		return s.add(r)
	}

	expiredSession := addBriefSession()
	extendedSession := addBriefSession()
	expiredVisitor := s.newVisitor(briefLifetime)
	extendedVisitor := s.newVisitor(briefLifetime)
	claimedVisitor := s.newVisitor(time.Hour)

	s.set(holderOf(expiredSession), "a", "1")
	s.set(holderOf(extendedSession), "a", "1")
	s.set(expiredVisitor, "a", "1")
	s.set(extendedVisitor, "a", "1")
	s.set(claimedVisitor, "a", "1")

	later := time.Now().Add(time.Hour)
	s.keepUntil(extendedSession.Token, later)
	s.wantWrite(store.ValueChange{Holder: extendedVisitor, Name: "a", Data: []byte("1"), KeepUntil: later}, nil)

	// The first claim decides how long the visitor is kept, and a second one cannot extend that.
	s.wantClaim(claimedVisitor, "alice", briefLifetime, nil)
	s.wantClaim(claimedVisitor, "alice", time.Hour, nil)

	time.Sleep(briefLifetime + expiryMargin)

	s.wantEnded(holderOf(expiredSession))
	s.wantEnded(expiredVisitor)
	s.wantClaim(claimedVisitor, "alice", time.Hour, store.ErrNotFound)

	s.wantValues(holderOf(extendedSession), map[string]string{"a": "1"})
	s.wantValues(extendedVisitor, map[string]string{"a": "1"})
}
