package storetest

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A store may free expired data late, but must treat it as absent from the moment that it expires.
// The tests in this file hide a little expired data among much that is still kept, so that a store
// which sweeps by sampling is unlikely to have freed it. They also repeat each check on new data.
const (
	keptAroundExpired = 64
	unsweptRounds     = 3
)

// waitForExpiry waits until end has passed. It calls write shortly before then, so that a store
// which sweeps at intervals has just swept, and leaves what expires at end alone for a while.
func waitForExpiry(end time.Time, write func()) {
	const lead = 200 * time.Millisecond

	time.Sleep(time.Until(end) - lead)
	write()
	time.Sleep(time.Until(end) + expiryMargin)
}

// testExpiredVisitorsAreAbsent checks that an expired visitor behaves as one that never existed.
func testExpiredVisitorsAreAbsent(s valueSuite) {
	create := func(h store.Holder, name string, lifetime time.Duration) store.ValueChange {
		return store.ValueChange{
			Holder:      h,
			Name:        name,
			Data:        []byte("1"),
			IfUnchanged: true,
			NewVisitor:  true,
			KeepUntil:   time.Now().Add(lifetime),
		}
	}
	addVisitor := func(lifetime time.Duration) store.Holder {
		h := store.Holder{Visitor: store.Visitor(uuid.New())}
		s.wantWrite(create(h, "a", lifetime), nil)
		return h
	}

	for range keptAroundExpired {
		addVisitor(time.Hour)
	}

	end := time.Now().Add(briefLifetime)

	var unclaimed, claimed []store.Holder
	var outdatedWrites []store.ValueChange
	for range unsweptRounds {
		unclaimed = append(unclaimed, addVisitor(time.Until(end)))

		h := addVisitor(time.Hour)
		s.wantClaim(h, "alice", time.Until(end), nil)
		claimed = append(claimed, h)

		h = addVisitor(time.Until(end))
		c := create(h, "a", time.Hour)
		c.Revision = s.get(h, "a").Revision
		outdatedWrites = append(outdatedWrites, c)
	}

	waitForExpiry(end, func() {
		addVisitor(time.Hour)
	})

	// A store must not mistake an expiry at the Unix epoch for a visitor that it does not have.
	ancient := addVisitor(time.Hour)
	backdate := store.ValueChange{Holder: ancient, Name: "a", Data: []byte("1"), KeepUntil: time.Unix(0, 0)}
	s.wantWrite(backdate, nil)
	time.Sleep(expiryMargin)
	unclaimed = append(unclaimed, ancient)

	// NewVisitor replaces an expired visitor, and the new one has none of the old values.
	for _, h := range unclaimed {
		s.wantWrite(create(h, "b", time.Hour), nil)
		s.wantValues(h, map[string]string{"b": "1"})
	}

	// The new visitor has not been claimed either.
	for _, h := range claimed {
		s.wantWrite(create(h, "a", time.Hour), nil)
		s.wantClaim(h, "bob", time.Hour, nil)
	}

	// A revision from before the expiry matches nothing, and the refused write creates no visitor.
	for _, c := range outdatedWrites {
		s.wantWrite(c, store.ErrConflict)
		s.wantEnded(c.Holder)
	}
}

// testExpiredSessionsAreAbsent checks that a change treats an expired record as one that never existed.
func testExpiredSessionsAreAbsent(s suite) {
	// Each check has an identity of its own, so that the writes of one check do not make the store
	// sweep away the expired sessions of the next.
	for _, identityID := range []string{"alice", "carol", "dave", "erin", "frank"} {
		for range keptAroundExpired {
			s.add(newRecord(identityID))
		}
	}

	end := time.Now().Add(briefLifetime)

	addBriefSessions := func(identityID string) []*store.Record {
		var records []*store.Record
		for range unsweptRounds {
			r := newRecord(identityID)
			r.KeepUntil = end
			r.LiveUntil = end
			s.add(r)
			records = append(records, s.find(r.Token))
		}
		return records
	}

	toAddAgain := addBriefSessions("alice")
	toRevoke := addBriefSessions("carol")
	toReplace := addBriefSessions("dave")
	withCurrentToken := addBriefSessions("erin")

	withReplacedToken := addBriefSessions("frank")
	for _, r := range withReplacedToken {
		s.rotateToken(r.Token)
	}

	waitForExpiry(end, func() {
		s.add(newRecord("bob"))
	})

	// Revoking an expired session ends nothing.
	for _, r := range toRevoke {
		s.wantIDs(s.revoke(r.Token).Revoked)
		s.wantAbsent(store.Query{Token: r.Token, Fresh: true})
	}

	// The id of an expired session is free, and its token does not lead to the new session.
	for _, old := range toAddAgain {
		r := newRecord("alice")
		r.Session.ID = old.Session.ID
		s.add(r)

		s.wantEqual(s.find(r.Token), r)
		s.wantAbsent(store.Query{Token: old.Token, Fresh: true})
	}

	// Replace cannot bring an expired session back, even with the right revision.
	for _, r := range toReplace {
		r.KeepUntil = time.Now().Add(time.Hour)
		r.LiveUntil = r.KeepUntil

		s.wantConflict(store.Change{Owner: ownerOf(r), Replace: r})
		s.wantAbsent(store.Query{Token: r.Token, Fresh: true})
	}

	// The tokens of an expired session are free, whether they were current or had been replaced.
	for _, old := range slices.Concat(withCurrentToken, withReplacedToken) {
		r := newRecord(old.Session.Identity.ID)
		r.Token = old.Token
		s.add(r)

		// The query must be fresh, because a cache may still hold the expired record under this token.
		found, err := s.store.Find(s.Context(), store.Query{Token: r.Token, Fresh: true})
		if err != nil {
			s.Fatalf("Find: %v", err)
		}

		s.wantEqual(found, r)
		s.wantAbsent(store.Query{Owner: ownerOf(old), ID: old.Session.ID})
	}
}
