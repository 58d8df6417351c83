package redisstore_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/record"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

var (
	crowdSize       = flag.Int("crowd", 10_000, "how many revoked sessions the crowded identity has")
	newCrowdFixture = flag.String("new-crowd-fixture", "", "write a crowded identity to this file, which must not exist")
)

// A crowd is a server on which alice has many sessions, and an instance that has the documented ACL.
type crowd struct {
	*testapp.Instance
	t      *testing.T
	server *redistest.Server
	logged *transcript
}

func newCrowd(t *testing.T, cfg middleware.Config) crowd {
	c := crowd{t: t, server: redistest.Start(t), logged: &transcript{}}
	c.server.AddDocumentedUser()

	opts := redisstore.Options{DisableCache: true, Logger: slog.New(slog.NewTextHandler(c.logged, nil))}
	c.Instance = testapp.OnRedis(t, aclClient(t, c.server), opts, cfg)
	return c
}

// aliceRecord returns a new session that is kept for a day.
func aliceRecord(active bool) *store.Record {
	id := uuid.New()
	now := time.Now()
	end := now.Add(24 * time.Hour)

	return &store.Record{
		Session: store.Session{
			ID: id, Active: active, AAL: store.AAL1, IssuedAt: now, ExpiresAt: end,
			Identity: store.Identity{ID: "alice"},
		},
		Token:      store.TokenKey{Owner: store.OwnerOf("alice"), Hash: sha256.Sum256(id[:])},
		LastActive: now,
		LiveUntil:  end,
		KeepUntil:  end,
	}
}

func tokenField(r *store.Record) string { return "t" + string(r.Token.Hash[:]) }

func entryField(r *store.Record) string { return fmt.Sprintf("s%x", r.Session.ID[:]) }

// storeAsOlderRelease leaves in the hash what the logins of an older release without MaxSessions do.
func (c crowd) storeAsOlderRelease(records ...*store.Record) {
	ctx := c.t.Context()
	key := hashKey("alice")

	for batch := range slices.Chunk(records, 1000) {
		var pairs []any
		for _, r := range batch {
			entry := binary.BigEndian.AppendUint64([]byte{1}, record.CeilMillis(r.KeepUntil))
			entry = append(entry, r.Token.Hash[:]...)
			pairs = append(pairs, tokenField(r), record.Encode(r, 1), entryField(r), entry)
		}
		must(c.t, c.server.Admin.HSet(ctx, key, pairs...).Err())
	}

	c.server.Do("hdel", key, "open")
	c.server.Do("expire", key, "86400")
}

// fill stores n new sessions as an older release does.
func (c crowd) fill(n int, active bool) []*store.Record {
	records := make([]*store.Record, n)
	for i := range records {
		records[i] = aliceRecord(active)
	}

	c.storeAsOlderRelease(records...)
	return records
}

func (c crowd) wantSessions(want int) {
	c.t.Helper()

	sessions, err := c.Sessions(c.t.Context(), "alice")
	if len(sessions) != want || err != nil {
		c.t.Errorf("Sessions: %d, %v; want %d", len(sessions), err, want)
	}
}

func (c crowd) wantRevokeAll(want int, except ...uuid.UUID) {
	c.t.Helper()

	n, err := c.RevokeAll(c.t.Context(), "alice", except...)
	if n != want || err != nil {
		c.t.Errorf("RevokeAll: %d, %v; want %d", n, err, want)
	}
}

// wantCost checks how many fields Redis reads during fn, and how often it lists them all.
func (c crowd) wantCost(what string, maxReads, maxWalks int, fn func()) {
	c.t.Helper()

	c.server.Do("config", "resetstat")
	c.server.Do("slowlog", "reset")
	fn()
	reads := c.server.Calls("hget")
	walks := c.server.Calls("hkeys")

	var longest time.Duration
	for _, slow := range c.server.Admin.SlowLogGet(c.t.Context(), 128).Val() {
		longest = max(longest, slow.Duration)
	}

	c.t.Logf("%s: %d HGET, %d HKEYS, %d scripts, longest in the slow log %v",
		what, reads, walks, c.server.Calls("evalsha"), longest)
	if reads > maxReads || walks > maxWalks {
		c.t.Errorf("%s: want at most %d HGET and %d HKEYS", what, maxReads, maxWalks)
	}
}

// wantShortScripts checks that the scripts since wantCost last began have read few fields on average.
func (c crowd) wantShortScripts() {
	c.t.Helper()

	each := c.server.Calls("hget") / c.server.Calls("evalsha")
	if each > 1500 {
		c.t.Errorf("each script has read %d fields", each)
	}
}

func TestTheCostFollowsTheLiveSessions(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	limited := testapp.New(t, middleware.Config{Store: c.Store, MaxSessions: 3})
	twoStep := testapp.New(t, middleware.Config{
		Store: c.Store, MaxSessions: 3, SecondFactorWithin: time.Minute,
		AvailableAAL: func(context.Context, store.Identity) (store.AAL, error) { return store.AAL1, nil },
	})
	update := func(state string) func() {
		return func() { must(t, c.UpdateIdentity(t.Context(), store.Identity{ID: "alice", State: state})) }
	}

	c.fill(*crowdSize, false)
	c.fill(1, true)
	c.wantCost("the first listing", 2**crowdSize+100, 1, func() { c.wantSessions(1) })
	c.wantShortScripts()

	calls := []struct {
		name string
		fn   func()
	}{
		{"Sessions", func() { c.wantSessions(1) }},
		{"UpdateIdentity", update("active")},
		{"a login under MaxSessions", func() { limited.TokenUser("alice") }},
		{"a login that lists for MaxSessions", func() { twoStep.TokenUser("alice") }},
		{"RevokeAll", func() {
			_, err := c.RevokeAll(t.Context(), "alice")
			must(t, err)
			c.wantSessions(0)
		}},
		{"a disabling UpdateIdentity", update("inactive")},
	}
	for _, call := range calls {
		c.wantCost(call.name, 200, 0, call.fn)
	}

	// Each login of an older release deletes the open list, and the revoked sessions must not be read again.
	for _, call := range calls {
		c.fill(1, true)
		c.wantCost(call.name+" after an older release's login", 2000, 1, call.fn)
	}
	c.wantSessions(0)
}

func TestLoginsKeepTheOpenListShortAndComplete(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	add := func(active bool) {
		r := aliceRecord(active)
		_, err := c.Store.Apply(t.Context(), store.Change{Owner: r.Token.Owner, Add: r})
		must(t, err)
	}

	add(true)
	for range 1000 {
		add(false)
	}
	c.wantCost("Sessions after 1,000 revoked sessions", 200, 0, func() { c.wantSessions(1) })

	// These logins race with surveys, which must not lose any of them.
	c.fill(1, true)
	testapp.InParallel(8, func(worker int) {
		for i := range 100 {
			add(i%2 == 0)
			if worker == 0 {
				_, err := c.Sessions(t.Context(), "alice")
				must(t, err)
			}
			if worker == 1 && i%20 == 0 {
				c.fill(1, true)
			}
		}
	})
	c.wantSessions(407)

	listed := c.server.Admin.HGet(t.Context(), hashKey("alice"), "open").Val()
	if len(listed) > 407*32 {
		t.Errorf("the open list has %d ids", len(listed)/32)
	}
	c.wantRevokeAll(407)
}

func TestManyLiveSessionsAreChangedInBatches(t *testing.T) {
	t.Parallel()
	const live = 3000
	c := newCrowd(t, middleware.Config{})
	spared := c.fill(live, true)[0]
	c.wantSessions(live)

	c.wantCost("two updates at once", 10*live, 0, func() {
		testapp.InParallel(2, func(i int) {
			must(t, c.UpdateIdentity(t.Context(), store.Identity{ID: "alice", Traits: fmt.Append(nil, i)}))
		})
	})
	c.wantShortScripts()

	sessions, err := c.Sessions(t.Context(), "alice")
	must(t, err)
	for _, session := range sessions {
		if traits := string(session.Identity.Traits); traits == "" || traits != string(sessions[0].Identity.Traits) {
			t.Fatalf("one session has the traits %q, and another %q", sessions[0].Identity.Traits, traits)
		}
	}

	c.wantCost("RevokeAll", 10*live, 0, func() { c.wantRevokeAll(live-1, spared.Session.ID) })
	c.wantShortScripts()
	c.wantCost("Sessions after that", 10, 0, func() { c.wantSessions(1) })
}

func TestANewLimitEvictsInBatches(t *testing.T) {
	t.Parallel()
	const live = 2000
	c := newCrowd(t, middleware.Config{})
	c.fill(live-1, true)

	newest := aliceRecord(true)
	newest.Session.IssuedAt = newest.Session.IssuedAt.Add(time.Minute)
	c.storeAsOlderRelease(newest)

	c.wantCost("the login", 10*live, 1, func() {
		r := aliceRecord(true)
		result, err := c.Store.Apply(t.Context(), store.Change{Owner: r.Token.Owner, Add: r, MaxLive: 2})
		if len(result.Evicted) != live-1 || slices.Contains(result.Evicted, newest.Session.ID) || err != nil {
			t.Errorf("%d sessions were evicted, error %v", len(result.Evicted), err)
		}
	})
	c.wantShortScripts()
	c.wantSessions(2)
}

func TestACrowdIsListedWithItsRevokedSessions(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	c.fill(1200, false)
	c.fill(1, true)

	records, _, err := c.Store.List(t.Context(), store.ListQuery{Owner: store.OwnerOf("alice")})
	if len(records) != 1201 || err != nil {
		t.Errorf("listed %d records of the identity, error %v", len(records), err)
	}

	seen := map[uuid.UUID]bool{}
	for q := (store.ListQuery{Limit: 250}); ; {
		records, q.Cursor, err = c.Store.List(t.Context(), q)
		must(t, err)
		for _, r := range records {
			seen[r.Session.ID] = true
		}
		if q.Cursor == "" {
			break
		}
	}
	if len(seen) != 1201 {
		t.Errorf("the pages had %d records", len(seen))
	}
}

func TestRevokeAllEndsAPendingLoginInACrowd(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{
		SecondFactorWithin: time.Minute,
		AvailableAAL:       func(context.Context, store.Identity) (store.AAL, error) { return store.AAL2, nil },
	})
	c.fill(300, false)

	// The first login is found by a survey, and the second puts itself on the list.
	for range 2 {
		pending := c.TokenUser("alice")
		c.wantSessions(0)
		c.wantRevokeAll(0)

		r, err := c.Store.Find(t.Context(), store.Query{ID: pending.ID})
		must(t, err)
		if !pending.Pending || r.Session.Active {
			t.Errorf("pending: %t; still active: %t", pending.Pending, r.Session.Active)
		}
	}
}

// An import may bring a session back once its revoked record has been forgotten.
func TestTheDigestDoesNotHideASessionThatCameBack(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	c.fill(300, false)

	r := aliceRecord(false)
	r.KeepUntil = time.Now().Add(time.Second)
	c.storeAsOlderRelease(r)
	c.wantSessions(0)
	time.Sleep(time.Until(r.KeepUntil) + 10*time.Millisecond)

	r.Session.Active = true
	r.KeepUntil = r.LiveUntil
	c.storeAsOlderRelease(r)
	c.wantRevokeAll(1)
}

func TestAListingSkipsAndLogsDamageAndRevokeAllClearsIt(t *testing.T) {
	t.Parallel()
	for _, revoked := range []int{0, 300} {
		c := newCrowd(t, middleware.Config{MaxSessions: 3})
		c.fill(revoked, false)
		live := c.fill(3, true)
		key := hashKey("alice")

		c.server.Do("hset", key, tokenField(live[0]), "garbage")
		c.wantSessions(2)
		if !strings.Contains(c.logged.String(), "damaged record") || !strings.Contains(c.logged.String(), key) {
			t.Errorf("the log has %q", c.logged)
		}

		// The token of this session still works, so it must outlast a login on the open list.
		c.server.Do("hset", key, entryField(live[1]), "garbage", "digest", "garbage")
		c.Do("POST /logout", c.TokenUser("alice").Auth).Want(200)
		c.wantRevokeAll(2)

		for _, r := range live {
			found, err := c.Store.Find(t.Context(), store.Query{Token: r.Token})
			if !errors.Is(err, store.ErrNotFound) && (err != nil || found.Session.Active) {
				t.Errorf("among %d revoked sessions, one has not ended: %v", revoked, err)
			}
		}
	}
}

func TestAClearedRecordDoesNotCauseAWalk(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	c.fill(300, false)
	damaged := c.fill(2, true)[0]
	c.wantSessions(2)

	c.server.Do("hset", hashKey("alice"), tokenField(damaged), "garbage")
	_, err := c.Store.Apply(t.Context(), store.Change{Revoke: []store.TokenKey{damaged.Token}, Owner: damaged.Token.Owner})
	must(t, err)

	c.wantCost("an update and RevokeAll", 100, 0, func() {
		must(t, c.UpdateIdentity(t.Context(), store.Identity{ID: "alice"}))
		c.wantRevokeAll(1)
	})
}

func TestARevokeAllThatFailsHalfwayReportsWhatItEnded(t *testing.T) {
	t.Parallel()
	const live = 1200
	c := newCrowd(t, middleware.Config{})
	c.fill(live, true)

	var events, laterBatches atomic.Int64
	proxy := redistest.NewProxy(t, c.server.Addr)
	in := testapp.OnRedis(t, redistest.Client(t, proxy.Addr), redisstore.Options{}, middleware.Config{
		OnEvent: func(context.Context, middleware.Event) { events.Add(1) },
	})
	proxy.Intercept(func(request []byte) string {
		if bytes.Contains(request, []byte("\r\nlater\r\n")) && laterBatches.Add(1) == 2 {
			return "-ERR the last batch fails\r\n"
		}
		return ""
	})

	if _, err := in.RevokeAll(t.Context(), "alice"); err == nil {
		t.Fatal("the first RevokeAll has succeeded")
	}
	_, err := in.RevokeAll(t.Context(), "alice")
	must(t, err)

	if events.Load() != live {
		t.Errorf("%d sessions have ended with %d events", live, events.Load())
	}
}

// The survey sees a revoke that never reaches the replica, and sends its last step after the failover.
func TestAFailoverDuringASurveyHidesNoSession(t *testing.T) {
	t.Parallel()

	for name, others := range map[string]int{"rebuilding the list": 0, "shortening the list": 200} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCrowd(t, middleware.Config{})
			c.fill(300, false)
			c.fill(others, true)
			user := c.TokenUser("alice")
			if others > 0 {
				c.wantSessions(others + 1)
			}

			replica := redistest.Start(t, "replicaof 127.0.0.1 "+c.server.Port)
			testkit.Eventually(t, "the replica's sync", func() bool { return replica.Info("master_link_status") == "up" })
			replica.Do("replicaof", "no", "one")
			must(t, c.Revoke(t.Context(), user.ID))

			var failedOver atomic.Bool
			proxy := redistest.NewProxy(t, c.server.Addr)
			proxy.Intercept(func(request []byte) string {
				if bytes.Contains(request, []byte("\r\nfinish\r\n")) && !failedOver.Swap(true) {
					c.server.Kill()
					proxy.HangUp()
				}
				return ""
			})

			client := redis.NewClient(&redis.Options{
				Addr: proxy.Addr,
				Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
					if failedOver.Load() {
						addr = replica.Addr
					}
					return new(net.Dialer).DialContext(ctx, network, addr)
				},
			})
			t.Cleanup(func() { _ = client.Close() })
			in := testapp.OnRedis(t, client, redisstore.Options{}, middleware.Config{})

			_, err := in.Sessions(t.Context(), "alice")
			if err != nil || !failedOver.Load() {
				t.Fatalf("failed over: %t; error %v", failedOver.Load(), err)
			}

			_, err = in.RevokeAll(t.Context(), "alice")
			must(t, err)
			in.Do("GET /active", user.Auth).Want(401)
		})
	}
}

// crowdFixture is what a crowded identity adds to format version 1.
type crowdFixture struct {
	Key         key      // has a list in two fields, a digest and an identity
	LiveEntries []string // the fields of the sessions that came after the digest
	Draft       []byte   // a value of the field "open"
}

// writeCrowdFixture stores a crowd that lasts for a century.
func writeCrowdFixture(c crowd) {
	lasting := func(active bool) *store.Record {
		r := aliceRecord(active)
		r.KeepUntil = r.KeepUntil.AddDate(99, 0, 0)
		r.LiveUntil = r.KeepUntil
		r.Session.ExpiresAt = r.KeepUntil
		return r
	}

	for range 260 {
		c.storeAsOlderRelease(lasting(false))
	}
	c.wantSessions(0)

	f := crowdFixture{Draft: []byte("?12345678")}
	for range 70 {
		r := lasting(true)
		_, err := c.Store.Apply(c.t.Context(), store.Change{Owner: r.Token.Owner, Add: r})
		must(c.t, err)
		f.LiveEntries = append(f.LiveEntries, entryField(r))
	}
	c.server.Do("hset", hashKey("alice"), "identity", string(record.EncodeIdentity(&store.Identity{ID: "alice"})))

	// The key of the hash comes before those of the pointers.
	f.Key = dump(c.t, c.server)[0]
	testapp.WriteFixture(c.t, *newCrowdFixture, f)
}

// Run with -new-crowd-fixture if the open list or the digest gets a new format.
func TestACrowdOfFormatVersion1Opens(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, middleware.Config{})
	if *newCrowdFixture != "" {
		writeCrowdFixture(c)
		return
	}

	var f crowdFixture
	must(t, json.Unmarshal([]byte(testkit.ReadFile(t, "store/redisstore/testdata/format-v1-crowd.json")), &f))
	live := len(f.LiveEntries)

	restore(t, c.server.Admin, []key{f.Key})
	c.wantCost("Sessions with the list", 2*live+10, 0, func() { c.wantSessions(live) })
	c.wantRevokeAll(live)

	c.server.Do("del", f.Key.Name)
	restore(t, c.server.Admin, []key{f.Key})
	c.server.Do(append([]string{"hdel", f.Key.Name}, f.LiveEntries...)...)
	c.server.Do("hset", f.Key.Name, "open", string(f.Draft))
	c.wantCost("Sessions with the digest", 10, 1, func() { c.wantSessions(0) })
}
