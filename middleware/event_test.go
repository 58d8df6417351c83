package middleware_test

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// heardEvent is one call of OnEvent.
type heardEvent struct {
	middleware.Event
	ctx context.Context
}

// eventRecorder keeps each event's context, as an application that logs in a goroutine would.
type eventRecorder struct {
	t *testing.T

	mu    sync.Mutex
	heard []heardEvent
}

func (rec *eventRecorder) onEvent(ctx context.Context, e middleware.Event) {
	heard := heardEvent{Event: e, ctx: ctx}
	heard.wantNobodyInContext(rec.t)

	rec.mu.Lock()
	defer rec.mu.Unlock()
	rec.heard = append(rec.heard, heard)
}

func (rec *eventRecorder) events() []heardEvent {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	return slices.Clone(rec.heard)
}

func (e heardEvent) wantNobodyInContext(t *testing.T) {
	if id, ok := middleware.IdentityID(e.ctx); ok {
		t.Errorf("for %s %s of %q, IdentityID is %q", e.Kind, e.Reason, e.IdentityID, id)
	}
	if s, ok := middleware.SessionFrom(e.ctx); ok {
		t.Errorf("for %s %s of %q, SessionFrom finds %q", e.Kind, e.Reason, e.IdentityID, s.Identity.ID)
	}
}

func TestAnEventsContextNamesNobody(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{MaxSessions: 2, OnEvent: rec.onEvent})
	a.WithLogin(new(testapp.Directory).Options())

	a.Mux.HandleFunc("/admin", func(_ http.ResponseWriter, r *http.Request) {
		if _, err := a.RevokeAll(r.Context(), "revoked"); err != nil {
			t.Error(err)
		}
		if err := a.UpdateIdentity(r.Context(), store.Identity{ID: "banned", State: "inactive"}); err != nil {
			t.Error(err)
		}
		if _, err := a.CheckToken(r.Context(), "not a token", policy{}); err == nil {
			t.Error("a bad token was let in")
		}
	})

	// Each request below comes from a browser in which someone else is signed in.
	someoneElse := func() string { return a.CookieUser("previous").Auth }
	a.Do("POST /login?id=alice", someoneElse()).Want(200)
	a.SendPassword("", "alice", "right", someoneElse()).Want(303)
	a.SendPassword("", "alice", "wrong", someoneElse()).Want(422)
	a.Do("POST /token?id=alice", someoneElse()).Want(200)
	a.Do("POST /logout", someoneElse(), "Authorization: Bearer "+a.TokenUser("bob").Token).Want(200)

	a.TokenUser("revoked")
	a.TokenUser("banned")
	a.Do("POST /admin", someoneElse()).Want(200)

	a.Reauth(a.Reauth(a.CookieUser("carol"), "password"), "totp")

	// The requests are over, and have changed their callers since the events were reported.
	seen := map[string]bool{}
	for _, e := range rec.events() {
		e.wantNobodyInContext(t)
		seen[string(e.Kind)+" "+e.Reason] = true
	}

	want := []string{
		"login ", "login_failure wrong", "logout ", "refresh ", "refusal session_inactive",
		"revoke identity_inactive", "revoke limit", "revoke replaced", "revoke requested", "step_up ",
	}
	if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, want) {
		t.Errorf("the test caused the events %q, want %q", got, want)
	}
}

func TestAnEventsContextLendsItsSessionToNoRequest(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{OnEvent: rec.onEvent})
	alice := a.CookieUser("alice")
	a.Do("POST /logout", alice.Auth).Want(200)

	events := rec.events()
	logout := events[len(events)-1]

	r := httptest.NewRequestWithContext(logout.ctx, "GET", "/", nil)
	r.Header.Set("Cookie", strings.TrimPrefix(alice.Auth, "Cookie: "))
	w := httptest.NewRecorder()
	a.RequireActive(testapp.Who).ServeHTTP(w, r)
	if w.Code != http.StatusUnauthorized {
		t.Errorf("the logged-out cookie got %d in the context of its own logout", w.Code)
	}
}

func TestARefusedLogoutNamesItsUser(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{OnEvent: rec.onEvent})
	a.Do("GET /logout", a.CookieUser("alice").Auth, "Sec-Purpose: prefetch")

	events := rec.events()
	if last := events[len(events)-1]; last.Kind != middleware.EventRefusal || last.IdentityID != "alice" {
		t.Errorf("the last event is %+v, want a refusal of alice", last.Event)
	}
}
