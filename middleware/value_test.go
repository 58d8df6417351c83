package middleware_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func TestAValueThatCannotWorkPanicsWhenDeclared(t *testing.T) {
	m, old := sessiontest.NewManager(t, config{}), sessiontest.NewManager(t, config{Store: newSpy()})
	middleware.NewValue[int](m, strings.Repeat("é", 64))
	for name, m := range map[string]*middleware.Manager{"": m, strings.Repeat("x", 129): m, "a\n": m, "\xff": m, "ValueStore": old} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("%q did not panic", name)
				}
			}()
			middleware.NewValue[int](m, name)
		}()
	}
}

func TestFlashes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := testapp.NewInBubble(t, config{}).WithValues()
		held := ""
		visit := func(request string, headers ...string) testapp.Response {
			res := a.Do(request, append(headers, cmp.Or(held, "X: y"))...)
			held = res.Keep(held)
			return res
		}
		want := func(res testapp.Response, texts ...string) {
			t.Helper()
			if got := testapp.Decode[[]middleware.Flash](res); !slices.EqualFunc(got, texts, func(f middleware.Flash, text string) bool {
				return f == middleware.Flash{Kind: "info", Text: text}
			}) {
				t.Errorf("flashes %.100q, want %.100q", got, texts)
			}
		}
		want(visit("GET /flashes").WantHeader("Set-Cookie", "").WantHeader("Cache-Control", ""))
		visit("POST /flash?text=%3Cone%3E%3B%0A").WantHeader("Cache-Control", "no-store")
		visit("POST /login?id=alice")
		visit("POST /flash?text=two")
		visit("POST /logout")
		visit("GET /flashes", "Sec-Purpose: prefetch").WantHeader("Set-Cookie", "").WantHeader("Cache-Control", "no-store")
		want(visit("GET /flashes").WantHeader("Cache-Control", "no-store"), "<one>;\n", "two")
		want(visit("GET /flashes").WantHeader("Set-Cookie", ""))

		visit("POST /flash?text=old")
		time.Sleep(4 * time.Minute)
		long := strings.Repeat("x", 2800)
		if line := visit("POST /flash?text=" + long).Header.Get("Set-Cookie"); len(line) > 4096 || strings.Contains(line, "xxxx") {
			t.Errorf("the cookie has %d bytes, or shows the text", len(line))
		}
		visit("POST /flash?text="+long[:200]).Want(400, "4,096").WantHeader("Set-Cookie", "")
		time.Sleep(time.Minute)
		want(visit("GET /flashes"), long)

		w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/", nil)
		must(t, a.AddFlash(w, r, middleware.Flash{Text: "now"}))
		if first, second := a.Flashes(w, r), a.Flashes(w, r); len(first) != 1 || second != nil || len(w.Header()["Set-Cookie"]) > 0 {
			t.Errorf("%v, then %v, and %v", first, second, w.Header())
		}
	})
}

// jsonStore saves sessions as JSON, as a store written against release 1 may.
type jsonStore struct{ store.Store }

func (s jsonStore) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	if record := cmp.Or(c.Add, c.Replace); record != nil {
		text, err := json.MarshalIndent(record.Session, "", " ")
		record.Session = store.Session{}
		if err = errors.Join(err, json.Unmarshal(text, &record.Session)); err != nil {
			return store.Result{}, err
		}
		record.Session.Extra = store.Extra(strings.Replace(string(record.Session.Extra), "{", `{"a": 1, `, 1))
	}
	return s.Store.Apply(ctx, c)
}

func TestALifetimeIsStoredButNeitherShownNorImported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := jsonStore{memstore.New()}
		a := testapp.NewInBubble(t, config{Store: st, IdleTimeout: time.Minute, Lifetime: func(*http.Request, store.Identity, middleware.Lifetime) middleware.Lifetime {
			return middleware.Lifetime{}
		}})
		a.Mux.Handle("/sessions/", oryapi.Public(a.Manager, oryapi.Options{}))
		u := a.TokenUser("alice")
		record, err := st.Find(t.Context(), store.Query{ID: u.ID})
		must(t, err)
		copied := importable()
		copied.Extra = store.Extra(strings.Replace(string(record.Session.Extra), "sessiongate", `sessi\u006fngate`, 1))
		must(t, a.Import(t.Context(), importedToken, copied))

		time.Sleep(2 * time.Minute)
		a.Do("GET /active", "X-Session-Token: "+importedToken).Want(401)
		if body := a.Do("GET /sessions/whoami", u.Auth).Want(200, `"a":1`).Body; strings.Contains(body, "sessiongate") {
			t.Errorf("whoami shows the lifetime: %s", body)
		}
	})
}

func ExampleValue() {
	sessions, r := signIn(middleware.Config{})
	cart := middleware.NewValue[[]string](sessions, "cart")
	shop := sessions.Load(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := cart.Update(w, r, func(items *[]string) error {
			*items = append(*items, "tea")
			return nil
		})
		items, _, getErr := cart.Get(r)
		fmt.Println(items, errors.Join(err, getErr))
	}))
	shop.ServeHTTP(httptest.NewRecorder(), r)
	shop.ServeHTTP(httptest.NewRecorder(), r)
	// Output:
	// [tea] <nil>
	// [tea tea] <nil>
}

func TestAnotherSystemsBearerTokenLeavesAVisitorAlone(t *testing.T) {
	const jwt = "Authorization: Bearer eyJhbGciOiJub25lIn0.e30.c2lnbmF0dXJl"
	a := testapp.New(t, config{}).WithValues()
	visitor := a.Do("POST /set tea", jwt).Want(200).Keep("")
	a.Do("GET /get", jwt, visitor).Want(200, "tea").WantHeader("Vary", "Authorization, Cookie")
	a.Do("POST /set planted", jwt, visitor, testapp.CrossSite).Want(403)
	a.Do("GET /active", jwt, visitor).Want(401).WantHeader("Www-Authenticate", `Bearer error="invalid_token"`)

	dead := a.TokenUser("alice")
	must(t, a.Revoke(t.Context(), dead.ID))
	for _, auth := range []string{dead.Auth, "Authorization: Bearer " + dead.Token, "X-Session-Token: a.b.c"} {
		a.Do("GET /get", auth, visitor).Want(401)
		a.Do("POST /set x", auth, visitor).Want(401).WantHeader("Set-Cookie", "")
	}
	if held := a.Do("POST /logout", jwt, visitor).Want(200).Keep(visitor); held != "Cookie: " {
		t.Errorf("after a logout the browser holds %s", held)
	}
}

func TestOnlyARequestThatCanShowAFlashUsesItUp(t *testing.T) {
	a := testapp.New(t, config{}).WithValues()
	held := a.Do("POST /flash?text=saved").Keep("")
	for headers, usesUp := range map[string]bool{
		"Sec-Fetch-Dest: image": false, "Sec-Fetch-Dest: script": false, "Sec-Fetch-Dest: style": false, "Sec-Fetch-Dest: font": false,
		"Sec-Fetch-Dest: manifest": false, "Sec-Fetch-Dest: serviceworker": false, "Sec-Fetch-Dest: video": false,
		"Sec-Fetch-Dest: empty|Sec-Fetch-Mode: no-cors": false, "Accept: image/avif,image/webp,*/*;q=0.8": false, "Accept: text/css,*/*;q=0.1": false,
		"Sec-Fetch-Dest: document": true, "Sec-Fetch-Dest: iframe": true, "Sec-Fetch-Dest: empty|Sec-Fetch-Mode: cors": true,
		"Accept: text/html,image/avif": true, "Accept: application/json": true,
	} {
		res := a.Do("GET /flashes", append(strings.Split(headers, "|"), held)...).Want(200, "saved")
		if (res.Keep(held) != held) != usesUp {
			t.Errorf("%s: used up is %v", headers, !usesUp)
		}
	}
}
