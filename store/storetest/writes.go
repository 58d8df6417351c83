package storetest

import (
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// testAddKnown checks that adding a known session id does nothing, so that no repeat of an Add can
// bring a revoked session back.
func testAddKnown(s suite) {
	r := s.add(newRecord("alice"))
	s.revoke(r.Token)

	// An import may carry the same id with another token, or even with another identity.
	for _, identityID := range []string{"alice", "bob"} {
		again := newRecord(identityID)
		again.Session.ID = r.Session.ID
		again.Token.Owner = store.Owner{}

		s.apply(store.Change{Owner: ownerOf(again), Add: again, Imported: true})
		s.wantAbsent(store.Query{Token: again.Token})
	}

	s.add(r)
	s.wantActive(false, r)
}

// testForeignToken checks a token that another system issued, and that therefore names no owner.
func testForeignToken(s suite) {
	r := newRecord("alice")
	r.Token.Owner = store.Owner{}
	s.apply(store.Change{Owner: ownerOf(r), Add: r, Imported: true})

	// No other session can take the token, whichever identity it belongs to.
	for _, identityID := range []string{"alice", "bob"} {
		thief := newRecord(identityID)
		thief.Token = r.Token
		s.wantConflict(store.Change{Owner: ownerOf(thief), Add: thief, Imported: true})
	}
	s.wantEqual(s.find(r.Token), r)

	// The token alone is enough to revoke the session.
	s.wantIDs(s.revoke(r.Token).Revoked, r)
	s.wantActive(false, r)
}

// testReplace checks that Replace succeeds only with the stored revision.
func testReplace(s suite) {
	added := s.add(newRecord("alice"))

	r := s.find(added.Token)
	r.Session.AAL = store.AAL3
	s.replace(r)
	s.wantEqual(s.find(r.Token), r)

	// That write has changed the revision.
	s.wantConflict(store.Change{Owner: ownerOf(r), Replace: r})

	// A revoke changes the revision too, so that a slow request cannot undo it.
	r = s.find(r.Token)
	s.wantIDs(s.revoke(r.Token).Revoked, r)
	s.wantIDs(s.revoke(r.Token).Revoked)
	s.wantConflict(store.Change{Owner: ownerOf(r), Replace: r, Quiet: true})
	s.wantActive(false, r)

	// Replace never adds a session.
	s.wantConflict(store.Change{Owner: ownerOf(r), Replace: newRecord("alice")})
}

// testRacingReplaces checks that only one of several concurrent writes of one revision succeeds.
func testRacingReplaces(s suite) {
	added := s.add(newRecord("alice"))
	original := s.find(added.Token)
	owner := ownerOf(original)

	var wins atomic.Int32
	var wg sync.WaitGroup
	for range 16 {
		wg.Go(func() {
			r := *original
			r.Token = newToken(owner)

			_, err := s.store.Apply(s.Context(), store.Change{Owner: owner, Replace: &r})
			switch {
			case err == nil:
				wins.Add(1)
			case !errors.Is(err, store.ErrConflict):
				s.Error(err)
			}
		})
	}
	wg.Wait()

	if wins.Load() != 1 {
		s.Errorf("%d writes of one revision succeeded, want 1", wins.Load())
	}
}

// testRetiredTokens checks that a session's last [store.RetiredTokens] tokens still lead to it.
func testRetiredTokens(s suite) {
	r := s.add(newRecord("alice"))

	var retired []store.TokenKey
	for range store.RetiredTokens + 1 {
		retired = append(retired, r.Token)
		r = s.rotateToken(r.Token)
	}

	// The oldest token is forgotten, and the next one can still find and revoke the session.
	s.wantAbsent(store.Query{Token: retired[0]})
	s.wantEqual(s.find(retired[1]), r)
	s.wantIDs(s.revoke(retired[1]).Revoked, r)
	s.wantActive(false, r)

	s.wantListed("alice", 1)
}

// testRevokeAll checks which sessions RevokeAll ends, and that it reports only the live ones.
func testRevokeAll(s suite) {
	idle := s.add(newIdleRecord("alice"))
	first := s.add(newRecord("alice"))
	second := s.add(newRecord("alice"))
	spared := s.add(newRecord("alice"))
	other := s.add(newRecord("bob"))
	s.wantActive(true, first, second)

	revokeAll := store.Change{
		Owner:     ownerOf(first),
		RevokeAll: true,
		Except:    []uuid.UUID{spared.Session.ID},
	}
	s.wantIDs(s.apply(revokeAll).Revoked, first, second)
	s.wantIDs(s.apply(revokeAll).Revoked)
	s.wantActive(false, first, second, idle)

	later := s.add(newRecord("alice"))
	s.wantActive(true, spared, other, later)
}

// testIdentity checks that a change of identity rewrites that identity's records, and no others.
func testIdentity(s suite) {
	live := s.find(s.add(newRecord("alice")).Token)
	revoked := s.add(newRecord("alice"))
	other := s.add(newRecord("bob"))
	s.revoke(revoked.Token)

	id := store.Identity{ID: "alice", Traits: json.RawMessage(`[1]`)}
	s.apply(store.Change{Owner: ownerOf(live), Identity: &id})

	// A record that was read before the change cannot bring the old identity back.
	s.wantConflict(store.Change{Owner: ownerOf(live), Replace: live})

	live.Session.Identity = id
	s.wantEqual(s.find(live.Token), live)
	s.wantEqual(s.find(other.Token), other)
	s.wantActive(false, revoked)

	// One change can both replace the identity and revoke its sessions.
	id.State = "inactive"
	result := s.apply(store.Change{Owner: ownerOf(live), Identity: &id, RevokeAll: true})
	s.wantIDs(result.Revoked, live)

	got := s.find(live.Token).Session
	if got.Active || got.Identity.State != id.State {
		s.Errorf("Active is %t and the state %q", got.Active, got.Identity.State)
	}
}

// testMaxLive checks which sessions a limit of three evicts.
func testMaxLive(s suite) {
	login := func(revoke ...store.TokenKey) (*store.Record, store.Result) {
		r := newRecord("alice")
		return r, s.apply(store.Change{Owner: ownerOf(r), Add: r, MaxLive: 3, Revoke: revoke})
	}

	// A session's age is decided by IssuedAt, and not by when it was added.
	second := s.add(newRecord("alice"))
	oldest := newRecord("alice")
	oldest.Session.IssuedAt = oldest.Session.IssuedAt.Add(-time.Hour)
	s.add(oldest)

	// An idle session does not count toward the limit.
	s.add(newIdleRecord("alice"))
	third, result := login()
	s.wantIDs(result.Evicted)

	fourth, result := login()
	s.wantIDs(result.Evicted, oldest)

	// A session that the same change revokes makes room for the new one.
	fifth, result := login(third.Token)
	s.wantIDs(result.Evicted)
	s.wantIDs(result.Revoked, third)

	// A session that was added without a limit counts at the next login that has one.
	unlimited := s.add(newRecord("alice"))
	last, result := login()
	s.wantIDs(result.Evicted, second, fourth)
	s.wantActive(true, fifth, unlimited, last)
}

// testRacingAdds checks that MaxLive holds for concurrent logins, and reports each eviction once.
func testRacingAdds(s suite) {
	const (
		logins = 50
		limit  = 3
	)

	var evicted atomic.Int32
	var wg sync.WaitGroup
	for range logins {
		wg.Go(func() {
			r := newRecord("alice")
			result, err := s.store.Apply(s.Context(), store.Change{Owner: ownerOf(r), Add: r, MaxLive: limit})
			if err != nil {
				s.Error(err)
			}
			evicted.Add(int32(len(result.Evicted)))
		})
	}
	wg.Wait()

	live := 0
	for _, r := range s.list("alice") {
		if r.Session.Active {
			live++
		}
	}

	if live != limit || evicted.Load() != logins-limit {
		s.Errorf("%d live and %d evicted, want %d and %d", live, evicted.Load(), limit, logins-limit)
	}
}
