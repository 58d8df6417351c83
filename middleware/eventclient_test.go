package middleware_test

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
)

// causeEveryEvent makes requests to a that cause every kind of event, in every way that it can arise.
func causeEveryEvent(a *testapp.App) {
	a.Reauth(a.Reauth(a.CookieUser("single"), "password"), "totp")
	a.Reauth(a.CookieUser("alice"), "totp")
	a.Do("POST /logout", a.CookieUser("single", a.CookieUser("single").Auth).Auth).Want(200)

	a.SendPassword("", "single", "right").Want(303)
	a.SendPassword("", "single", "wrong").Want(422)
	a.APIPassword("", "single", "wrong").Want(401)

	a.Do("GET /active").Want(401)
	a.Do("POST /reauth?id=alice").Want(401)
	a.Do("GET /forward", "X-Forwarded-Method: GET", "X-Forwarded-Uri: /").Want(401)
	a.Do("GET /sessions/whoami").Want(401)

	a.Do(`DELETE /self-service/logout/api {"session_token":"` + a.TokenUser("single").Token + `"}`).Want(204)
	a.Do("DELETE /sessions/"+a.TokenUser("single").ID.String(), a.TokenUser("single").Auth).Want(204)
	a.Do("DELETE /sessions", a.TokenUser("single").Auth).Want(200)
	a.Do("DELETE /admin/sessions/" + a.TokenUser("single").ID.String()).Want(204)
	a.Do("DELETE /admin/identities/alice/sessions").Want(204)
	a.Do("POST /ban", a.TokenUser("single").Auth).Want(200)
}

func TestEveryEventOfARequestNamesItsClient(t *testing.T) {
	for _, withLoad := range []bool{true, false} {
		rec := &eventRecorder{t: t}
		a := testapp.New(t, config{
			OnEvent:            rec.onEvent,
			ClientIP:           func(r *http.Request) string { return "via " + r.Host },
			MaxSessions:        2,
			SecondFactorWithin: time.Minute,
			AvailableAAL:       testapp.AvailableAAL,
		}).WithLogin(new(testapp.Directory).Options())

		a.Mux.Handle("/", oryapi.Public(a.Manager, oryapi.Options{}))
		a.Mux.Handle("/admin/", oryapi.Admin(a.Manager, func(*http.Request) bool { return true }))
		a.Mux.Handle("/forward", forwardauth.New(a.Manager, policy{}, forwardauth.Options{}))
		a.Mux.Handle("/ban", a.RequireActive(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			ctx := context.WithoutCancel(r.Context())
			_, err := a.CheckToken(ctx, "not a token", policy{})
			testapp.WantError(t, err, middleware.ErrNoSession)
			testapp.WantError(t, a.UpdateIdentity(ctx, store.Identity{ID: "single", State: "inactive"}), nil)
		})))

		if !withLoad {
			server := httptest.NewServer(a.Mux)
			t.Cleanup(server.Close)
			a.URL = server.URL
		}
		causeEveryEvent(a)

		seen := map[string]bool{}
		for _, e := range rec.events() {
			seen[string(e.Kind)+" "+e.Reason] = true
			if e.IPAddress != "via "+strings.TrimPrefix(a.URL, "http://") || e.UserAgent != "Go-http-client/1.1" {
				t.Errorf("with Load %v: %+v", withLoad, e.Event)
			}
		}

		want := []string{
			"login ", "login_failure wrong", "login_pending ", "logout ", "refresh ", "refusal session_inactive",
			"revoke identity_inactive", "revoke limit", "revoke replaced", "revoke requested", "step_up ",
		}
		if got := slices.Sorted(maps.Keys(seen)); !slices.Equal(got, want) {
			t.Errorf("the test caused the events %q, want %q", got, want)
		}
	}
}

func TestARevokeNamesWhoeverAskedForIt(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{OnEvent: rec.onEvent})
	a.Mux.HandleFunc("/revoke", func(_ http.ResponseWriter, r *http.Request) {
		_, err := a.RevokeAll(r.Context(), "alice")
		testapp.WantError(t, err, nil)
	})

	a.CookieUser("alice", "User-Agent: alice's")
	a.Do("POST /revoke", "User-Agent: the administrator's").Want(200)

	must(t, a.Revoke(t.Context(), a.CookieUser("bob", "User-Agent: bob's").ID))
	_, err := a.CheckToken(t.Context(), "not a token", policy{})
	testapp.WantError(t, err, middleware.ErrNoSession)

	var got []string
	for _, e := range rec.events() {
		got = append(got, string(e.Kind)+"|"+e.IPAddress+"|"+e.UserAgent)
	}
	want := []string{"login|127.0.0.1|alice's", "revoke|127.0.0.1|the administrator's", "login|127.0.0.1|bob's", "revoke||", "refusal||"}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestAnEventsClientIsFitForALog(t *testing.T) {
	rec := &eventRecorder{t: t}
	a := testapp.New(t, config{OnEvent: rec.onEvent, ClientIP: func(r *http.Request) string { return "\r\n\x1b\x00" + r.UserAgent() }})

	for sent, want := range map[string]string{
		"a\tb\u0085c\u009bd\u2028e\u202ef 名": "abcdef 名",
		"a\xffb":                             "a\ufffdb",
		strings.Repeat("x", 100_000):         strings.Repeat("x", 512),
		strings.Repeat("名", 171):             strings.Repeat("名", 170),
		strings.Repeat("\u0085", 600) + "z":  "z",
	} {
		a.Do("GET /active", "User-Agent: "+sent).Want(401)

		events := rec.events()
		if last := events[len(events)-1]; last.UserAgent != want || last.IPAddress != want {
			t.Errorf("%.20q became %.600q and %.600q", sent, last.UserAgent, last.IPAddress)
		}
	}
}

func TestWithoutOnEventNobodyAsksForAnEventsAddress(t *testing.T) {
	var calls atomic.Int32
	m := sessiontest.NewManager(t, config{ClientIP: func(*http.Request) string {
		calls.Add(1)
		return ""
	}})
	a := testapp.Serve(t, m)

	alice := a.CookieUser("alice")
	a.Do("GET /aal2", alice.Auth).Want(403)
	a.Do("POST /logout", alice.Auth).Want(200)

	if calls.Load() != 1 {
		t.Errorf("%d calls of ClientIP, want the one for the session's device", calls.Load())
	}
}
