package storetest

import (
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// testRoundTrip checks that every way of reading a record returns what was stored.
func testRoundTrip(s suite) {
	want := s.add(newRecord("a:{b}*ü"))

	queries := []store.Query{
		{Token: want.Token},
		{Token: want.Token}, // A cache may answer this second query.
		{Token: want.Token, Fresh: true},
		{ID: want.Session.ID},
		{ID: want.Session.ID, Owner: ownerOf(want)},
	}
	for _, q := range queries {
		got, err := s.store.Find(s.Context(), q)
		if err != nil {
			s.Fatal(err)
		}

		s.wantEqual(got, want)
		if q.Fresh && got.Cached {
			s.Error("a fresh query was answered from a cache")
		}
	}

	records := s.list(want.Session.Identity.ID)
	if len(records) != 1 {
		s.Fatalf("listed %d records, want 1", len(records))
	}
	s.wantEqual(records[0], want)
}

// testNotFound checks that an unknown token, id or identity matches nothing.
func testNotFound(s suite) {
	r := s.add(newRecord("alice"))

	s.wantAbsent(store.Query{Token: newToken(ownerOf(r))})
	s.wantAbsent(store.Query{Token: newToken(store.Owner{})})
	s.wantAbsent(store.Query{ID: uuid.New()})
	s.wantAbsent(store.Query{ID: r.Session.ID, Owner: store.OwnerOf("bob")})

	// Revoking an unknown token succeeds, and ends no session.
	s.wantIDs(s.revoke(newToken(ownerOf(r))).Revoked)
	s.wantIDs(s.revoke(newToken(store.Owner{})).Revoked)

	records := s.list("bob")
	if len(records) != 0 {
		s.Errorf("listed %d records of an unknown identity", len(records))
	}
}

// testExpiry checks that a record is gone after its KeepUntil, and that Replace can postpone that.
func testExpiry(s suite) {
	end := time.Now().Add(briefLifetime)

	kept := s.add(newRecord("alice"))

	brief := newRecord("alice")
	brief.KeepUntil = end
	s.add(brief)

	// A token with no owner may need an index of its own, which must then be extended too.
	extended := newRecord("alice")
	extended.KeepUntil = end
	extended.Token.Owner = store.Owner{}
	s.add(extended)
	s.keepUntil(extended.Token, kept.KeepUntil)

	time.Sleep(time.Until(end) + expiryMargin)

	s.wantAbsent(store.Query{Token: brief.Token, Fresh: true})
	s.wantAbsent(store.Query{ID: brief.Session.ID})

	queries := []store.Query{
		{ID: extended.Session.ID},
		{Token: extended.Token, Fresh: true},
	}
	for _, q := range queries {
		if _, err := s.store.Find(s.Context(), q); err != nil {
			s.Errorf("a record is gone before its new KeepUntil: %v", err)
		}
	}

	s.wantListed("alice", 2)
}

// testOmitRevoked checks that a listing which may leave out revoked records leaves out no others.
func testOmitRevoked(s suite) {
	live := s.add(newRecord("alice"))
	idle := s.add(newIdleRecord("alice"))
	revoked := s.add(newRecord("alice"))
	s.revoke(revoked.Token)

	records, _, err := s.store.List(s.Context(), store.ListQuery{Owner: ownerOf(live), OmitRevoked: true})
	if err != nil {
		s.Fatalf("List: %v", err)
	}

	var active []uuid.UUID
	for _, r := range records {
		if r.Session.Active {
			active = append(active, r.Session.ID)
		}
	}
	s.wantIDs(active, live, idle)
}

// testPaging checks that paging misses no record, although the store changes between the pages.
func testPaging(s suite) {
	// The last identity gets 30 sessions, which fill several pages.
	unseen := map[uuid.UUID]*store.Record{}
	for i := range 120 {
		r := s.add(newRecord(fmt.Sprint("user-", min(i, 90))))
		unseen[r.Session.ID] = r
	}

	q := store.ListQuery{Limit: 7}
	for {
		records, next, err := s.store.List(s.Context(), q)
		if err != nil || len(records) > q.Limit {
			s.Fatalf("a page of %d, error %v", len(records), err)
		}

		for _, r := range records {
			delete(unseen, r.Session.ID)
		}
		if next == "" {
			break
		}
		q.Cursor = next

		// Before the next page, a session is added, and one that is still to come gets a new token.
		s.add(newRecord(uuid.NewString()))
		for id, r := range unseen {
			unseen[id] = s.rotateToken(r.Token)
			break
		}
	}
	if len(unseen) > 0 {
		s.Errorf("paging missed %d records", len(unseen))
	}

	_, _, err := s.store.List(s.Context(), store.ListQuery{Cursor: "made-up", Limit: 7})
	if !errors.Is(err, store.ErrBadCursor) {
		s.Errorf("a made-up cursor: error %v, want ErrBadCursor", err)
	}
}

// testWatch checks that a watcher hears of a change to the identity, and of a revoke.
func testWatch(s suite) {
	r := s.add(newRecord("alice"))

	changes := []store.Change{
		{Owner: ownerOf(r), Identity: &r.Session.Identity},
		{Owner: ownerOf(r), Revoke: []store.TokenKey{r.Token}},
	}
	for _, c := range changes {
		changed := s.store.Watch(s.Context(), ownerOf(r), r.Token)
		s.apply(c)

		select {
		case <-changed:
		case <-time.After(3 * time.Second):
			s.Error("a watcher did not hear of a change")
		}
	}
}
