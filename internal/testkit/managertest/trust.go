package managertest

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
)

var trusting = config{TrustBrowserFor: 30 * 24 * time.Hour, SecondFactorWithin: secondFactorWithin}

// A trustScene is one user's two sessions: one in the browser that is or will be trusted, and another.
type trustScene struct {
	name           string
	browser, other testapp.User
}

func newTrustScene(a *testapp.App, name string) trustScene {
	return trustScene{
		name:    name,
		browser: a.Reauth(a.CookieUser(name), "totp"),
		other:   a.Reauth(a.TokenUser(name), "totp"),
	}
}

// endings returns every way to end the trust in a scene, through an App that it gives Ory's endpoints.
func endings(t *testing.T, a *testapp.App) map[string]func(trustScene) {
	public := oryapi.Public(a.Manager, oryapi.Options{})
	a.Mux.Handle("/sessions", public)
	a.Mux.Handle("/sessions/", public)
	a.Mux.Handle("/admin/", oryapi.Admin(a.Manager, func(*http.Request) bool { return true }))

	check := func(err error) {
		if err != nil {
			t.Error(err)
		}
	}
	revokeAll := func(name string, except ...uuid.UUID) {
		_, err := a.RevokeAll(t.Context(), name, except...)
		check(err)
	}

	return map[string]func(trustScene){
		"all":        func(s trustScene) { revokeAll(s.name) },
		"all-others": func(s trustScene) { revokeAll(s.name, s.browser.ID) },
		"all-kept":   func(s trustScene) { revokeAll(s.name, s.browser.ID, s.other.ID) },
		"own":        func(s trustScene) { check(a.Revoke(t.Context(), s.browser.ID)) },
		"other":      func(s trustScene) { check(a.Revoke(t.Context(), s.other.ID)) },
		"disabled": func(s trustScene) {
			check(a.UpdateIdentity(t.Context(), store.Identity{ID: s.name, State: "inactive"}))
		},
		"ory-others": func(s trustScene) { a.Do("DELETE /sessions", s.other.Auth).Want(200) },
		"ory-one":    func(s trustScene) { a.Do("DELETE /sessions/"+s.browser.ID.String(), s.other.Auth).Want(204) },
		"admin-one":  func(s trustScene) { a.Do("DELETE /admin/sessions/" + s.other.ID.String()).Want(204) },
		"admin-all": func(s trustScene) {
			a.Do("DELETE /admin/identities/" + url.PathEscape(s.name) + "/sessions").Want(204)
		},
	}
}

func whatEndsTrust(t *testing.T, rig *loginRig) {
	_, apps := rig.start(trusting)
	bystander := apps[0].TrustedBrowser("bystander", "")

	// This Manager has other secrets and trusts no browser, like a tool for administrators.
	tool := testapp.New(t, config{Store: rig.stores[1], Secrets: []string{"another-secret-of-more-than-32-bytes"}})

	for name, end := range endings(t, tool) {
		scene := newTrustScene(apps[0], name)
		trusted := apps[0].Do("POST /trust", scene.browser.Auth).Want(200).Keep("")
		wantLevel(t, apps[1], name, trusted, store.AAL2)

		end(scene)
		wantLevel(t, apps[0], name, trusted, store.AAL1)

		// Trusting another browser does not bring the first one back.
		wantLevel(t, apps[1], name, apps[0].TrustedBrowser(name, ""), store.AAL2)
		wantLevel(t, apps[0], name, trusted, store.AAL1)
	}
	wantLevel(t, apps[0], "bystander", bystander, store.AAL2)
}

// The trust is ended on another instance before each of TrustBrowser's calls to the store in turn, and
// TrustBrowser runs before each call that ends it.
func trustThatRacesWithItsEnd(t *testing.T, rig *loginRig) {
	truster, ender := &steppedStore{ValueStore: rig.stores[0]}, &steppedStore{ValueStore: rig.stores[1]}
	rig.stores = [2]store.ValueStore{truster, ender}
	_, apps := rig.start(trusting)
	ways := endings(t, apps[1])

	// The first two calls find the session and list the others. A revoke before those simply comes first.
	for _, way := range []string{"all-kept", "own", "other"} {
		for call := 3; ; call++ {
			scene := newTrustScene(apps[0], fmt.Sprint(way, " during trust ", call))
			truster.before(call, func() { ways[way](scene) })
			cookies := apps[0].Do("POST /trust", scene.browser.Auth).Keep("")

			if !truster.wasInterrupted() {
				break
			}
			wantLevel(t, apps[0], scene.name, cookies, store.AAL1)
		}
	}

	for _, way := range []string{"all", "own"} {
		for call := 1; ; call++ {
			scene := newTrustScene(apps[0], fmt.Sprint("trust during ", way, call))
			var cookies string
			ender.before(call, func() { cookies = apps[0].Do("POST /trust", scene.browser.Auth).Keep("") })
			ways[way](scene)

			if !ender.wasInterrupted() {
				break
			}
			wantLevel(t, apps[0], scene.name, cookies, store.AAL1)
		}
	}
}

// RevokeAll runs on another instance before each of a trusted login's calls to the store in turn.
func aTrustedLoginIsOvertaken(t *testing.T, rig *loginRig) {
	interrupted := &steppedStore{ValueStore: rig.stores[0]}
	rig.stores[0] = interrupted
	_, apps := rig.start(trusting)

	for call := 1; ; call++ {
		name := fmt.Sprint("user", call)
		trusted := apps[1].TrustedBrowser(name, "")
		trusted = apps[1].Do("POST /logout", trusted).Keep(trusted)
		rig.takeEvents()

		interrupted.before(call, func() {
			if _, err := apps[1].RevokeAll(t.Context(), name); err != nil {
				t.Error(err)
			}
		})
		user := apps[0].CookieUser(name, trusted)
		if !interrupted.wasInterrupted() {
			apps[1].Do("GET /aal2", user.Auth).Want(200)
			return
		}

		wantSessions(t, apps[1], name, 0)
		if events := rig.takeEvents(); !user.Pending || slices.Contains(events, "login") {
			t.Errorf("before call %d: pending is %v, and the events are %q", call, user.Pending, events)
		}
		apps[0].Do("GET /aal2", apps[0].Reauth(user, "totp").Auth).Want(200)
	}
}

func wantLevel(t *testing.T, a *testapp.App, name, cookies string, want store.AAL) {
	t.Helper()
	if got := a.LevelAfterPassword(name, cookies); got != want {
		t.Errorf("%s: a password gives %v, want %v", name, got, want)
	}
}

// A steppedStore runs a function before one of its calls.
type steppedStore struct {
	store.ValueStore
	callsLeft    atomic.Int32
	interruption atomic.Pointer[func()]
}

// before makes fn run before the nth call from now, counting from one.
func (s *steppedStore) before(n int, fn func()) {
	s.interruption.Store(&fn)
	s.callsLeft.Store(int32(n))
}

// wasInterrupted reports whether the function has run, and makes sure that it does not run later.
func (s *steppedStore) wasInterrupted() bool {
	return s.callsLeft.Swap(0) <= 0
}

func (s *steppedStore) count() {
	if s.callsLeft.Add(-1) == 0 {
		(*s.interruption.Load())()
	}
}

func (s *steppedStore) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	s.count()
	return s.ValueStore.Find(ctx, q)
}

func (s *steppedStore) List(ctx context.Context, q store.ListQuery) ([]*store.Record, string, error) {
	s.count()
	return s.ValueStore.List(ctx, q)
}

func (s *steppedStore) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	s.count()
	return s.ValueStore.Apply(ctx, c)
}

func (s *steppedStore) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	s.count()
	return s.ValueStore.Values(ctx, q)
}

func (s *steppedStore) WriteValue(ctx context.Context, c store.ValueChange) error {
	s.count()
	return s.ValueStore.WriteValue(ctx, c)
}
