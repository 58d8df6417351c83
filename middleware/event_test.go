package middleware_test

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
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
	heard.wantOwnUserOrNobody(rec.t)

	rec.mu.Lock()
	defer rec.mu.Unlock()
	rec.heard = append(rec.heard, heard)
}

func (rec *eventRecorder) events() []heardEvent {
	rec.mu.Lock()
	defer rec.mu.Unlock()
	return slices.Clone(rec.heard)
}

func (e heardEvent) wantOwnUserOrNobody(t *testing.T) {
	if id, ok := middleware.IdentityID(e.ctx); ok && id != e.IdentityID {
		t.Errorf("for %s %s of %q, IdentityID is %q", e.Kind, e.Reason, e.IdentityID, id)
	}
	if s, ok := middleware.SessionFrom(e.ctx); ok && s.Identity.ID != e.IdentityID {
		t.Errorf("for %s %s of %q, SessionFrom finds %q", e.Kind, e.Reason, e.IdentityID, s.Identity.ID)
	}
}

func TestAnEventsContextNamesItsOwnUserOrNobody(t *testing.T) {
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
		e.wantOwnUserOrNobody(t)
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

func TestAnEventsContextKeepsItsOwnUserButLendsItToNoRequest(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{OnEvent: rec.onEvent})
	a.Do("GET /aal2", a.CookieUser("alice").Auth).Want(403)

	events := rec.events()
	refusal := events[len(events)-1]
	if id, _ := middleware.IdentityID(refusal.ctx); id != "alice" {
		t.Errorf("for alice's refusal, IdentityID is %q", id)
	}

	w := httptest.NewRecorder()
	a.RequireActive(testapp.Who).ServeHTTP(w, httptest.NewRequestWithContext(refusal.ctx, "GET", "/", nil))
	if w.Code != http.StatusUnauthorized {
		t.Errorf("a request with no credential in the event's context got %d", w.Code)
	}
}
