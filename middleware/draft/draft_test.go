package draft_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const page, none = "/form/a?id=1", "none"

var aal2 = middleware.Policy{AAL: store.AAL2}

// signedIn returns an App and the Cookie line of a browser at aal1.
func signedIn(t *testing.T, cfg middleware.Config) (*testapp.App, string) {
	a := testapp.New(t, cfg).WithDraft()
	return a, a.CookieUser("alice").Auth
}

func TestAFormSurvivesThePromptAndIsNotSentAgain(t *testing.T) {
	a, browser := signedIn(t, middleware.Config{})
	a.WithLogin(new(testapp.Directory).Options())
	refused := a.PostForm(page, "title=%E5%90%8D%00%FF%3C&tag=b&tag=&tag=a&password=secret", browser).Want(303)
	_, query, _ := strings.Cut(refused.Header.Get("Location"), "?")
	browser = a.OpenForm("?"+query, refused.Keep(browser))
	browser = a.SendCode("?"+query, "ok", browser).Want(303).WantHeader("Location", page).Keep(browser)

	shown := a.WantDraft(page, "tag=b&tag=&tag=a&title=%E5%90%8D%00%FF%3C", browser).WantHeader("Cache-Control", "no-store")
	if strings.Contains(shown.Keep(browser), "sg-draft") {
		t.Error("the draft's cookie stays")
	}
	a.WantDraft(page, none, browser)
	a.PostForm(page, "title=read", browser).Want(200, "read").WantHeader("Set-Cookie", "")
}

func TestADraftOpensOnlyInItsBrowserSessionAndPage(t *testing.T) {
	a, copied := signedIn(t, middleware.Config{})
	refused := a.PostForm(page, "title=mine", copied)
	owner := refused.Keep(copied)

	a.WantDraft(page, none, copied)
	for _, other := range []string{"/form/a", "/form/a?id=2", "/form/b?id=1", "/form/A?id=1", "/form/save"} {
		a.WantDraft(other, none, owner)
	}
	a.WantDraft(page, none, refused.Keep(a.CookieUser("alice").Auth))
	a.WantDraft(page, none, refused.Keep(""))
	a.Mux.HandleFunc("/other", func(w http.ResponseWriter, r *http.Request) {
		r.RequestURI = page
		fields, err := draft.New(a.Manager, "other", "title").Take(w, r)
		fmt.Fprint(w, fields, err)
	})
	a.Do("GET /other", owner).Want(200, "map[] <nil>")

	a.PostForm(page, "title=planted", copied).Want(303)
	a.WantDraft(page, "title=mine", owner)
	a.PostForm(page, "title=planted", owner).Want(303) // by a thief with every cookie
	a.WantDraft(page, none, owner)
}

func TestADraftLastsFifteenMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := testapp.NewInBubble(t, middleware.Config{}).WithDraft()
		browser := a.CookieUser("alice").Auth
		browser = a.PostForm("/form/a", "title=a", browser).Keep(browser)
		time.Sleep(time.Second)
		browser = a.PostForm("/form/b", "title=b", browser).Keep(browser)
		time.Sleep(15*time.Minute - time.Second)
		a.WantDraft("/form/a", none, browser)
		a.WantDraft("/form/b", "title=b", browser)
	})
}

func TestTabsAndDoubleClicks(t *testing.T) {
	a, browser := signedIn(t, middleware.Config{})
	var responses [8]testapp.Response
	testapp.InParallel(8, func(i int) { responses[i] = a.PostForm(fmt.Sprint("/form/", i/2), fmt.Sprint("title=", i/2), browser) })
	for _, i := range []int{0, 3, 4, 7} { // either copy's response may be lost
		browser = responses[i].Keep(browser)
	}
	browser = a.PostForm("/form/3", "title=later", browser).Keep(browser)
	for i, want := range []string{"0", "1", "2", "later"} {
		var opened atomic.Int32
		testapp.InParallel(4, func(int) {
			if a.Do(fmt.Sprint("GET /form/", i), browser).Want(200).Body == "title="+want {
				opened.Add(1)
			}
		})
		if opened.Load() != 1 {
			t.Errorf("tab %d: %d requests got the draft", i, opened.Load())
		}
	}
}

func TestARequestThatIsNotShownLeavesTheDraft(t *testing.T) {
	a, browser := signedIn(t, middleware.Config{})
	browser = a.PostForm(page, "title=a", browser).Keep(browser)
	for _, header := range []string{"Sec-Purpose: prefetch;prerender", "Purpose: prefetch", "X-Sec-Purpose: prefetch", "Sec-Fetch-Dest: image"} {
		browser = a.Do("GET "+page, browser, header).Want(200).Keep(browser)
	}
	a.WantDraft(page, "title=a", a.Do("HEAD "+page, browser).Keep(browser))
}

func TestASessionKeepsFourDraftsAnd64KiB(t *testing.T) {
	a, browser := signedIn(t, middleware.Config{})
	a.WithValues()
	post := func(n, size int) string {
		form := url.Values{"title": {strings.Repeat("\x01", size-len("title"))}}.Encode()
		browser = a.PostForm(fmt.Sprint("/form/", n), form, browser).Want(303).Keep(browser)
		return form
	}
	for n := range 20 {
		post(n, 10)
	}
	if n := strings.Count(browser, "sg-draft"); n != 4 {
		t.Errorf("the browser has %d cookies of drafts", n)
	}
	a.WantDraft("/form/15", none, browser)
	a.WantDraft("/form/16", "title=%01%01%01%01%01", browser)

	post(1, 32<<10)
	second, third := post(2, 32<<10), post(3, 32<<10)
	post(4, 64<<10+1)
	a.Do("POST /set "+strings.Repeat("v", store.MaxValueBytes-2), browser).Want(200)
	for n, want := range []string{none, none, second, third, none} {
		a.WantDraft(fmt.Sprint("/form/", n), want, browser)
	}
	largest := post(5, 64<<10)
	a.WantDraft("/form/5", largest, browser)
}

func multipartForm(t *testing.T, fileBytes int) (contentType, body string) {
	var b strings.Builder
	form := multipart.NewWriter(&b)
	testapp.Must(t, form.WriteField("title", "a\r\nb"))
	file, err := form.CreateFormFile("tag", "scan.pdf")
	testapp.Must(t, err)
	_, _ = file.Write(make([]byte, fileBytes))
	testapp.Must(t, form.WriteField("password", "secret"))
	testapp.Must(t, form.Close())
	return "Content-Type: " + form.FormDataContentType(), b.String()
}

func TestWhichPostsAreKept(t *testing.T) {
	multipartType, upload := multipartForm(t, 900<<10)
	hugeType, huge := multipartForm(t, 1<<20)
	const nav, form = testapp.Navigation, testapp.Form
	for name, tc := range map[string]struct {
		method, body, want string
		headers            []string
	}{
		"an upload":            {"POST", upload, "title=a%0D%0Ab", []string{multipartType, nav}},
		"a charset":            {"POST", "title=a", "title=a", []string{"Content-Type: Application/X-WWW-Form-URLEncoded; charset=UTF-8", nav}},
		"htmx":                 {"PUT", "title=a", "title=a", []string{form, "HX-Request: true"}},
		"an upload over 1 MiB": {"POST", huge, none, []string{hugeType, nav}},
		"a form over 1 MiB":    {"POST", "title=a&x=" + strings.Repeat("x", 1<<20), none, []string{form, nav}},
		"a cut upload":         {"POST", upload[:len(upload)-20], none, []string{multipartType, nav}},
		"a broken escape":      {"POST", "title=a&tag=%zz", none, []string{form, nav}},
		"no named field":       {"POST", "password=a", none, []string{form, nav}},
		"plain text":           {"POST", "title=a", none, []string{"Content-Type: text/plain", nav}},
		"a script's call":      {"POST", "title=a", none, []string{form}},
		"a DELETE":             {"DELETE", "title=a", none, []string{form, nav}},
		"another site":         {"POST", "title=a", none, []string{form, nav, testapp.CrossSite}},
		"another site's page":  {"POST", "title=a", none, []string{form, nav, "Referer: https://example.org" + page}},
		"no Referer":           {"POST", "title=a", none, []string{form, nav, "Referer: "}},
	} {
		t.Run(name, func(t *testing.T) {
			a, browser := signedIn(t, middleware.Config{ErrorHandler: func(w http.ResponseWriter, r *http.Request, f *middleware.Refusal) {
				if body, _ := io.ReadAll(r.Body); string(body) != tc.body {
					t.Errorf("the ErrorHandler reads %d bytes of %d", len(body), len(tc.body))
				}
				f.ServeHTTP(w, r)
			}})
			a.Mux.Handle("/plain", a.Require(aal2)(testapp.Who))
			headers := slices.Concat(tc.headers, []string{browser, "Referer: " + a.URL + page})
			got, plain := a.Do(tc.method+" /form/save?title=query "+tc.body, headers...), a.Do(tc.method+" /plain "+tc.body, headers...)
			a.WantDraft(page, tc.want, got.Keep(browser))
			if tc.want != none {
				got.Header.Del("Set-Cookie")
			}
			wantSameRefusal(t, got, plain)
		})
	}
}

func wantSameRefusal(t *testing.T, got, want testapp.Response) {
	t.Helper()
	got.Header.Del("Date")
	want.Header.Del("Date")
	if got.Status != want.Status || got.Body != want.Body || fmt.Sprint(got.Header) != fmt.Sprint(want.Header) {
		t.Errorf("the refusal is %d %v %q, want %d %v %q", got.Status, got.Header, got.Body, want.Status, want.Header, want.Body)
	}
}

func TestOnlyALiveCookieSessionHasDrafts(t *testing.T) {
	a := testapp.New(t, middleware.Config{}).WithDraft()
	a.PostForm(page, "title=a").Want(303).WantHeader("Set-Cookie", "")
	a.PostForm(page, "title=a", a.TokenUser("alice").Auth, "HX-Request: true").Want(403).WantHeader("Set-Cookie", "")
	browser := a.CookieUser("alice").Auth
	browser = a.PostForm(page, "title=a", browser).Keep(browser)
	a.Do("POST /logout", browser).Want(200)
	a.WantDraft(page, none, browser)
}

func TestTheWaysThatAnApplicationIsPutTogether(t *testing.T) {
	multipartType, upload := multipartForm(t, 10)
	parsing := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.PostFormValue("csrf_token")
			next.ServeHTTP(w, r)
		})
	}
	m := sessiontest.NewManager(t, middleware.Config{BaseURL: "https://example.org/app"})
	a, d := testapp.Serve(t, m), draft.New(m, "note", "title")
	take := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fields, _ := d.Take(w, r)
		fmt.Fprintf(w, "%q", fields["title"])
	})
	a.Mux.Handle("/edit", take)                               // a proxy has stripped the prefix
	a.Mux.Handle("/app/edit", http.StripPrefix("/app", take)) // or we do
	a.Mux.Handle("/part", take)
	for name, gate := range map[string]http.Handler{
		"parsed":  parsing(d.Require(aal2)(testapp.Who)),
		"inside":  m.RequireActive(d.Require(aal2)(testapp.Who)),
		"outside": d.Require(aal2)(m.RequireActive(testapp.Who)),
		"two":     d.Require(aal2)(draft.New(m, "other", "tag").Require(aal2)(testapp.Who)),
	} {
		a.Mux.Handle("/"+name, gate)
		for _, back := range [][]string{{"GET /edit"}, {"GET /app/edit?"}, {"GET /part", "HX-Request: true", "HX-Current-URL: https://example.org/app/edit#top"}} {
			for contentType, body := range map[string]string{multipartType: upload, testapp.Form: "title=a%0D%0Ab"} {
				browser := a.CookieUser("alice").Auth
				browser = a.Do("POST /"+name+" "+body, browser, contentType, testapp.Navigation, "Referer: https://example.org/app/edit").Want(303).Keep(browser)
				a.Do(back[0], append(back[1:], browser)...).Want(200, `["a\r\nb"]`)
			}
		}
	}
}

// watchedValues remembers what is written, and can be switched off.
type watchedValues struct {
	store.ValueStore
	calls   atomic.Int32
	down    atomic.Bool
	written atomic.Pointer[store.ValueChange]
}

func (s *watchedValues) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	if s.calls.Add(1); s.down.Load() {
		return nil, errors.New("switched off")
	}
	return s.ValueStore.Values(ctx, q)
}

func (s *watchedValues) WriteValue(ctx context.Context, c store.ValueChange) error {
	s.written.Store(&c)
	return s.ValueStore.WriteValue(ctx, c)
}

func TestWhatTheStoreSees(t *testing.T) {
	st := &watchedValues{ValueStore: memstore.New()}
	a, browser := signedIn(t, middleware.Config{Store: st})
	if a.WantDraft(page, none, browser); st.calls.Load() != 0 {
		t.Error("a page with no draft asks the store")
	}
	browser = a.PostForm(page, "title=private", browser).Keep(browser)
	if c := st.written.Load(); strings.Contains(string(c.Data), "private") || time.Until(c.KeepUntil) > 15*time.Minute {
		t.Errorf("the store keeps %q until %v", c.Data, c.KeepUntil)
	}

	st.down.Store(true)
	a.Do("GET "+page, browser).Want(503)
	wantSameRefusal(t, a.PostForm(page, "title=b", browser), a.Do("POST /aal2", browser, testapp.Navigation, "Referer: "+a.URL+page))
	st.down.Store(false)
	a.WantDraft(page, "title=private", browser)
}

func TestARequestThatPassesCostsWhatRequireDoes(t *testing.T) {
	m := sessiontest.NewManager(t, middleware.Config{})
	r := httptest.NewRequest(http.MethodPost, "/", iotest.ErrReader(errors.New("the body was read")))
	r.Header.Set("Cookie", strings.TrimPrefix(testapp.Serve(t, m).CookieUser("alice").Auth, "Cookie: "))
	allocations := func(require func(middleware.Policy) func(http.Handler) http.Handler) float64 {
		gate := m.Load(require(middleware.Policy{})(http.HandlerFunc(func(w http.ResponseWriter, got *http.Request) {
			if got.Body != r.Body {
				t.Error("the body was touched")
			}
			w.WriteHeader(http.StatusNoContent)
		})))
		return testing.AllocsPerRun(100, func() {
			w := httptest.NewRecorder()
			if gate.ServeHTTP(w, r); w.Code != http.StatusNoContent {
				t.Errorf("status %d", w.Code)
			}
		})
	}
	if got, want := allocations(draft.New(m, "note", "title").Require), allocations(m.Require); got > want {
		t.Errorf("%v allocations, and Require has %v", got, want)
	}
}

func TestMisusePanicsAtStartUp(t *testing.T) {
	m := sessiontest.NewManager(t, middleware.Config{})
	withoutValues := sessiontest.NewManager(t, middleware.Config{Store: &testapp.Spy{Store: memstore.New()}})
	for want, misuse := range map[string]func(){
		"needs a name":       func() { draft.New(m, "", "title") },
		"at least one field": func() { draft.New(m, "note") },
		"ValueStore":         func() { draft.New(withoutValues, "note", "title") },
		"MaxAge is negative": func() { draft.New(m, "note", "title").Require(middleware.Policy{MaxAge: -1}) },
	} {
		func() {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("the panic is %q, want %q", got, want)
				}
			}()
			misuse()
		}()
	}
}

func TestFormatVersion1Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, cookies := testapp.FromFixture(t, "middleware/draft/testdata/format-v1.json", func(a *testapp.App) map[string]string {
			browser := a.WithDraft().CookieUser("alice").Auth
			browser = a.PostForm(page, "title=%E5%90%8D&tag=a&tag=b", browser).Keep(browser)
			return map[string]string{"browser": a.PostForm("/form/b", "title=b", browser).Keep(browser)}
		})
		a.WithDraft().WantDraft(page, "tag=a&tag=b&title=%E5%90%8D", cookies["browser"])
		a.WantDraft("/form/b", "title=b", cookies["browser"])
	})
}
