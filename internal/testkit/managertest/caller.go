package managertest

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// serveSteps adds /steps, which makes the calls named in the parameter do, and says after each
// who the caller is. Its last word is the last token that it was given.
func serveSteps(t *testing.T, a *testapp.App) http.HandlerFunc {
	caller := func(r *http.Request) string {
		s, ok := middleware.SessionFrom(r.Context())
		if id, named := middleware.IdentityID(r.Context()); named != ok || (ok && id != s.Identity.ID) {
			t.Errorf("SessionFrom gives %v, but IdentityID %q", s, id)
		}
		for _, seen := range []*http.Request{r, r.Clone(r.Context())} {
			w := httptest.NewRecorder()
			a.Load(a.RequireActive(testapp.Who)).ServeHTTP(w, seen)
			if (w.Code == 200) != ok || (ok && w.Body.String() != s.Identity.ID) || (a.Check(seen, policy{AAL: store.AAL2}) == nil) != (ok && s.AAL == store.AAL2) {
				t.Errorf("SessionFrom gives %v, but a gate %d %s", s, w.Code, w.Body)
			}
		}
		if !ok {
			return "nobody"
		}
		return s.Identity.ID + "/" + s.AAL.String()
	}
	return func(w http.ResponseWriter, r *http.Request) {
		var seen []string
		var token string
		for _, step := range r.URL.Query()["do"] {
			var grant middleware.Grant
			var err error
			switch call, id, _ := strings.Cut(step, ":"); call {
			case "login":
				grant, err = a.Login(w, r, store.Identity{ID: id}, password)
			case "token":
				grant, err = a.LoginToken(r, store.Identity{ID: id}, password)
			case "logout":
				err = a.Logout(w, r)
			default:
				grant, err = a.Reauthenticate(w, r, id, store.Method{Name: call})
			}
			if token = grant.Token; err != nil {
				t.Errorf("%s: %v", step, err)
			}
			seen = append(seen, caller(r))
		}
		fmt.Fprint(w, seen, " ", token)
	}
}

func (rig rig) aRequestSeesWhatItHasDone(t *testing.T) {
	a := testapp.New(t, config{Store: rig.newStore(t)})
	a.Mux.Handle("/steps", serveSteps(t, a))
	a.Mux.Handle("/gated", a.RequireActive(a.Extract(middleware.Cookie)(serveSteps(t, a))))
	wantLive := func(id string, want int) {
		t.Helper()
		if live, err := a.Sessions(t.Context(), id); err != nil || len(live) != want {
			t.Errorf("%s has %d sessions, want %d: %v", id, len(live), want, err)
		}
	}
	held := a.Do("POST /steps?do=login:ann&do=totp:ann&do=login:bob&do=token:eve").Want(200, "[ann/aal1 ann/aal2 bob/aal1 bob/aal1]").Keep("")
	wantLive("ann", 0)
	wantLive("eve", 1)
	held = a.Do("POST /gated?do=totp:bob&do=logout&do=login:cat", held).Want(200, "[bob/aal2 nobody cat/aal1]").Keep(held)
	a.Do("GET /active", held).Want(200, "cat")
	a.Do("POST /steps?do=login:dan&do=logout", held).Want(200, "[dan/aal1 nobody]")
	a.Do("POST /steps?do=token:fay&do=totp:fay&do=logout").Want(200, "[fay/aal1 fay/aal2 nobody]")
	for _, id := range []string{"bob", "cat", "dan", "fay"} {
		wantLive(id, 0)
	}
	a.Do("POST /steps?do=logout&do=token:gus", a.TokenUser("hal").Auth).Want(200, "[nobody gus/aal1]")
}

func (rig rig) twoFactorsInOneRequest(t *testing.T) {
	a := testapp.New(t, config{Store: rig.newStore(t)})
	a.Mux.Handle("/steps", serveSteps(t, a))
	const request = "POST /steps?do=password:alice&do=totp:alice"
	byToken, byCookie := a.TokenUser("alice").Auth, a.CookieUser("alice").Auth
	_, token, _ := strings.Cut(a.Do(request, byToken).Want(200, "[alice/aal1 alice/aal2]").Body, "] ")
	a.Do("GET /strict", "X-Session-Token: "+token).Want(200)
	byCookie = a.Do("GET /expect", byCookie).Keep(byCookie)
	a.Do("GET /strict", a.Do(request, byCookie).Want(200, "[alice/aal1 alice/aal2]").Keep(byCookie)).Want(200)
	a.Do("GET /active", byToken).Want(401)
}

func (rig rig) oneRequestsGoroutines(t *testing.T) {
	const n = 8
	a := testapp.New(t, config{Store: rig.newStore(t)})
	list := middleware.NewValue[[]int](a.Manager, "list")
	fanOut := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _, _ = list.Get(r) // so that there is a view to go stale
		testapp.InParallel(n, func(i int) {
			own := r.Clone(r.Context())
			err := errors.Join(
				list.Update(w, own, func(l *[]int) error { *l = append(*l, i); return nil }),
				middleware.NewValue[int](a.Manager, fmt.Sprint(i)).Set(w, own, i),
				a.AddFlash(w, own, middleware.Flash{Text: "done"}),
			)
			if err != nil {
				t.Error(err)
			}
		})
		seen, _, _ := list.Get(r)
		fmt.Fprint(w, len(a.Flashes(w, r)), len(seen))
	})
	a.Mux.Handle("/fan-out", fanOut)
	withoutLoad := httptest.NewServer(fanOut)
	defer withoutLoad.Close()
	for _, c := range []struct {
		app        *testapp.App
		auth, want string
	}{{a, "", "8 8"}, {a, a.CookieUser("alice").Auth, "8 8"}, {testapp.Remote(t, withoutLoad.URL), "", "8 "}} {
		held := c.app.Do("POST /fan-out", "Cookie: "+strings.TrimPrefix(c.auth, "Cookie: ")).Want(200, c.want).Keep(c.auth)
		next := httptest.NewRequest("GET", "/", nil)
		next.Header.Set("Cookie", strings.TrimPrefix(held, "Cookie: "))
		if stored, _, err := list.Get(next); err != nil || len(slices.Compact(slices.Sorted(slices.Values(stored)))) != n {
			t.Errorf("the store has %v: %v", stored, err)
		}
	}
}
