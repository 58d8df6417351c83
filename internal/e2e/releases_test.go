package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/releases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// startToday gives today's code the routes that the releases' application has.
func startToday(t *testing.T, redisAddr string, cfg middleware.Config) *testapp.App {
	a := testapp.OnRedis(t, redistest.Client(t, redisAddr), redisstore.Options{}, cfg)
	a.Mux.HandleFunc("/hits", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, a.Store.Stats().Hits) })
	return withOry(t, a.App)
}

func withOry(t *testing.T, a *testapp.App) *testapp.App {
	a.Mux.Handle("/", oryapi.Public(a.Manager, oryapi.Options{}))
	a.Mux.Handle("/admin/", oryapi.Admin(a.Manager, func(*http.Request) bool { return true }))
	a.Mux.HandleFunc("/update", func(_ http.ResponseWriter, r *http.Request) {
		must(t, a.UpdateIdentity(r.Context(), store.Identity{ID: r.FormValue("id"), Traits: []byte(`{"v":1}`)}))
	})
	return a
}

func warm(t *testing.T, a *testapp.App, u testapp.User) {
	t.Helper()
	eventually(t, "the session is cached", func() bool {
		hits := a.Do("GET /hits").Body
		return a.Do("GET /active", u.Auth).Status == 200 && a.Do("GET /hits").Body != hits
	})
}

func TestBesideRelease1(t *testing.T) {
	t.Parallel()
	binary := releases.First.Build(t)
	t.Run("new features", func(t *testing.T) {
		server := redistest.Start(t)
		cfg := middleware.Config{Lifetime: func(*http.Request, store.Identity, middleware.Lifetime) middleware.Lifetime {
			return middleware.Lifetime{Lifespan: time.Hour}
		}}
		release1KeepsNewData(t, binary.Start(t, server.Addr, "-idle", "1h", "-max-sessions", "3"), startToday(t, server.Addr, cfg).WithValues())
	})
	t.Run("device binding", func(t *testing.T) {
		server := redistest.Start(t)
		release1KeepsABinding(t, binary.Start(t, server.Addr, "-idle", "1h"), startToday(t, server.Addr, middleware.Config{DeviceBindingPath: testapp.DevicePath}).WithDevices())
	})
	sharesRedis(t, binary)
}

func TestBesideRelease2(t *testing.T) {
	t.Parallel()
	binary := releases.Second.Build(t)
	sharesRedis(t, binary)
	server, database := redistest.Start(t), databases.StartPostgres(t).NewDatabase(t)
	onRedis := [2]*testapp.App{binary.Start(t, server.Addr), startToday(t, server.Addr, middleware.Config{}).WithValues()}
	onSQL := [2]*testapp.App{
		binary.Start(t, server.Addr, "-postgres", database.Source),
		withOry(t, testapp.New(t, middleware.Config{Store: database.Store(t, sqlstore.Options{})})).WithValues(),
	}
	for i := range 2 {
		sessionsAreShared(t, onSQL[i], onSQL[1-i])
		valuesAreShared(onSQL[i], onSQL[1-i])
		valuesAreShared(onRedis[i], onRedis[1-i])
	}
}

func sharesRedis(t *testing.T, binary releases.Binary) {
	starters := map[string]func(t *testing.T, redisAddr string) *testapp.App{
		"the release": func(t *testing.T, addr string) *testapp.App { return binary.Start(t, addr) },
		"today":       func(t *testing.T, addr string) *testapp.App { return startToday(t, addr, middleware.Config{}) },
	}
	for first, second := range map[string]string{"the release": "today", "today": "the release"} {
		t.Run(first+" writes, "+second+" reads", func(t *testing.T) {
			server := redistest.Start(t)
			proxy := redistest.NewProxy(t, server.Addr)
			writer, reader := starters[first](t, server.Addr), starters[second](t, proxy.Addr)
			sessionsAreShared(t, writer, reader)
			thePromiseHolds(t, writer, reader, proxy)
		})
	}
	t.Run("an identity is crowded", func(t *testing.T) { aCrowdIsShared(t, binary) })
	t.Run("it starts beside a writer that returns early", func(t *testing.T) { aNewcomerIsWaitedFor(t, binary) })
}

func aNewcomerIsWaitedFor(t *testing.T, binary releases.Binary) {
	server := redistest.Start(t)
	writer := testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, middleware.Config{})
	for name, fault := range map[string]func(*redistest.Proxy){
		"slow": func(p *redistest.Proxy) { p.Delay(0, 300*time.Millisecond) },
		"dropped by Redis": func(p *redistest.Proxy) {
			// A release that confirms changes would soon subscribe again, and then rightly end the wait.
			p.Intercept(func(request []byte) string {
				if bytes.Contains(bytes.ToLower(request), []byte("subscribe")) {
					return "-ERR not now\r\n"
				}
				return ""
			})
			p.DropSubscribers()
		},
	} {
		t.Run(name, func(t *testing.T) {
			writer.AwaitEarlyRevoke()
			proxy, u := redistest.NewProxy(t, server.Addr), writer.CookieUser("alice")
			reader := binary.Start(t, proxy.Addr)
			warm(t, reader, u)
			before := writer.Store.Stats().EarlyWrites
			began := time.Now()
			fault(proxy)
			must(t, writer.Revoke(t.Context(), u.ID))
			took := time.Since(began)

			if reader.GivesOldAnswer(u) {
				t.Error("an old answer")
			}
			if writer.Store.Stats().EarlyWrites != before {
				t.Errorf("the revoke returned early, after %v", took)
			}
		})
	}
	writer.AwaitEarlyRevoke()

	u := writer.CookieUser("bob") // and as a writer, with its first request
	writer.Warm(u)
	if binary.Start(t, server.Addr).Do("POST /logout", u.Auth).Want(200); writer.GivesOldAnswer(u) {
		t.Error("an old answer after the newcomer's logout")
	}
}

func valuesAreShared(a, b *testapp.App) {
	dead := a.CookieUser("gone").Auth
	b.Do("POST /logout", dead).Want(200)
	held := a.Do("POST /append 1", dead).Want(200).Keep(dead)
	visitor := b.Do("POST /append 2", held).Want(200).Keep(held)
	held = a.Do("POST /flash?text=hello", visitor).Want(200).Keep(visitor)
	held = b.Do("POST /login?id=vera", held).Want(200).Keep(held)
	a.WantValue(visitor, "none")
	held = b.Do("GET /flashes", held).Want(200, "hello").Keep(held)
	a.Do("GET /flashes", held).Want(200, "null")
	a.Do("POST /append 3", held).Want(200)

	held = a.Do("GET /expect", held).Keep(held)
	b.Do("POST /reauth?id=vera&method=totp", held).Want(200) // whose response is lost
	a.Do("GET /aal2", held).Want(200)
	b.WantValue(held, "123")
}

func sessionsAreShared(t *testing.T, a, b *testapp.App) {
	for _, u := range []testapp.User{a.CookieUser("alice"), a.TokenUser("alice")} {
		b.Do("GET /active", u.Auth).Want(200, "alice")
		b.Do("GET /aal2", u.Auth).Want(403)
		stepped := b.Reauth(u, "totp")
		a.Do("GET /active", u.Auth).Want(401)
		a.Do("GET /aal2", stepped.Auth).Want(200, "alice")
		testapp.WantSameJSON(t, a.Do("GET /sessions/whoami", stepped.Auth).Body, b.Do("GET /sessions/whoami", stepped.Auth).Body)
		b.Do("GET /admin/identities/alice/sessions?active=true").Want(200, u.ID.String())
		a.Do("POST /logout", u.Auth).Want(200) // with the token that the other release replaced
		b.Do("GET /active", stepped.Auth).Want(401)
	}
}

func thePromiseHolds(t *testing.T, writer, reader *testapp.App, toReader *redistest.Proxy) {
	for i, request := range []func(testapp.User) string{
		func(testapp.User) string { return "POST /logout" },
		func(u testapp.User) string { return "POST /login?id=" + u.Session.Identity.ID },
		func(u testapp.User) string { return "POST /reauth?method=totp&id=" + u.Session.Identity.ID },
		func(u testapp.User) string { return "POST /update?id=" + u.Session.Identity.ID },
		func(u testapp.User) string { return "DELETE /admin/sessions/" + u.ID.String() },
		func(u testapp.User) string { return "DELETE /admin/identities/" + u.Session.Identity.ID + "/sessions" },
	} {
		u := reader.CookieUser(fmt.Sprint("user-", i))
		warm(t, reader, u)
		toReader.Delay(0, 300*time.Millisecond)
		if res := writer.Do(request(u), u.Auth); res.Status > 204 || reader.GivesOldAnswer(u) {
			t.Errorf("%s: status %d, or an old answer", request(u), res.Status)
		}
		toReader.Delay(0, 0)
	}
}

func release1KeepsNewData(t *testing.T, old, today *testapp.App) {
	visitor := today.Do("POST /set confidential").Keep("")
	old.Do("GET /active", visitor).Want(401)
	old.Do("GET /admin/sessions").Want(200, "[]")
	u := today.Do("POST /login?id=alice", visitor).User()
	old.TokenUser("alice")
	u = old.Reauth(u, "totp")
	old.Do("PATCH /admin/sessions/" + u.ID.String() + "/extend").Want(200)
	old.Do("POST /update?id=alice").Want(200)
	for _, request := range []string{"GET /sessions/whoami", "GET /admin/sessions?expand=identity", "GET /admin/identities/alice/sessions"} {
		if body := old.Do(request, u.Auth).Want(200, u.ID.String()).Body; strings.Contains(body, "confidential") {
			t.Errorf("%s shows a value", request)
		}
	}
	today.WantValue(u.Auth, "confidential")
	if u = today.Reauth(u, "password"); time.Until(u.Session.ExpiresAt) > time.Hour {
		t.Errorf("the lifetime was lost: the session expires at %v", u.Session.ExpiresAt)
	}
	old.Do("DELETE /admin/identities/alice/sessions").Want(204)
	today.WantValue(u.Auth, "none")
}

func release1KeepsABinding(t *testing.T, old, today *testapp.App) {
	device := testapp.NewDevice(t)
	u := today.BoundUser("alice", device)
	spent := device.Answer(today.AskRefresh(device, ""))
	today.AskRefresh(device, spent).Want(200)
	withoutProof := old.Reauth(u, "totp").Auth
	old.Do("PATCH /admin/sessions/" + u.ID.String() + "/extend").Want(200)
	old.Do("POST /update?id=alice").Want(200)
	old.Do("GET /sessions/whoami", withoutProof).Want(200) // which is why binding is turned on after the roll-out

	today.Do("GET /aal2", withoutProof).Want(401)
	today.AskRefresh(device, spent).Want(403)
	today.Do("GET /aal2", today.Refresh(device).Want(200).Keep(withoutProof)).Want(200)
	old.Do("POST /logout", withoutProof).Want(200)
	today.AskRefresh(device, "").Want(200, `"continue":false`)
}
