package e2e

import (
	"database/sql"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alexedwards/scs/v2"
	scsmemory "github.com/alexedwards/scs/v2/memstore"
	"github.com/gorilla/sessions"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// oldLogin is alice's from before the switch, and the Takeover.Find that reads it.
type oldLogin struct {
	value string
	find  func(*http.Request, *http.Cookie) (string, string, error)
}

func writeNotes(w http.ResponseWriter, userID string) { _, _ = io.WriteString(w, "notes of "+userID) }

func signInOnSCS(table scs.Store) oldLogin {
	manager := &scs.SessionManager{Store: table, Lifetime: 24 * time.Hour, Codec: scs.GobCodec{}, Cookie: scs.SessionCookie{Name: "session"}}

	w := httptest.NewRecorder()
	r := httptest.NewRequest(http.MethodPost, "/login", strings.NewReader("email=alice&password=right"))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	recipes.Before(manager, new(testapp.Directory).Options(), writeNotes).ServeHTTP(w, r)

	return oldLogin{w.Result().Cookies()[0].Value, recipes.FromSCS(manager)}
}

var oldLibraries = map[string]func() oldLogin{
	"scs": func() oldLogin {
		return signInOnSCS(scsmemory.NewWithCleanupInterval(0))
	},
	"gorilla": func() oldLogin {
		cookies, r := sessions.NewCookieStore([]byte("the old key")), httptest.NewRequest(http.MethodGet, "/", nil)
		for padding := ""; ; padding += "." { // until the value has bits that base 64 ignores
			w := httptest.NewRecorder()
			session, _ := cookies.New(r, "session")
			session.Values["userID"], session.Values["padding"] = "alice", padding
			_ = session.Save(r, w)
			if value := w.Result().Cookies()[0].Value; strings.HasSuffix(value, "=") {
				return oldLogin{value, recipes.FromGorilla(cookies)}
			}
		}
	},
}

func (old oldLogin) line() string { return "Cookie: session=" + old.value }

func (old oldLogin) spellings() []string {
	last := len(strings.TrimRight(old.value, "=")) - 1
	return []string{
		`Cookie: session="` + old.value + ` "`, `Cookie: session="` + old.value + `   "`, `Cookie: session=" ` + old.value + `"`,
		"Cookie: session=" + old.value + "=", "Cookie: session=" + strings.ToLower(old.value),
		old.line(), `Cookie: session="` + old.value + `"`, "Cookie: session=" + strings.ToUpper(old.value),
		"Cookie: session=" + old.value[:last] + string(old.value[last]+1) + old.value[last+1:],
	}
}

func (old oldLogin) takeover(a *testapp.App, until time.Time) http.Handler {
	return recipes.Takeover{Sessions: a.Manager, Secret: testapp.Secret, OldCookie: "session", Until: until, Find: old.find}.Wrap(a.Load(a.Mux))
}

func serve(t *testing.T, h http.Handler) *testapp.App {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return testapp.Remote(t, server.URL)
}

func TestAnOldLoginIsTakenOver(t *testing.T) {
	t.Parallel()
	redisAddr, until := redistest.Start(t).Addr, time.Now().Add(24*time.Hour)
	for library, signIn := range oldLibraries {
		sqlite, prefix := databases.SQLite("sqlite")(t), redisstore.Options{Prefix: library}
		for name, newStore := range map[string]func() store.Store{
			"Redis":  func() store.Store { return testapp.RedisStore(t, redistest.Client(t, redisAddr), prefix) },
			"SQLite": func() store.Store { return sqlite.Store(t, sqlstore.Options{Timeout: 10 * time.Second}) },
		} {
			t.Run(library+" to "+name, func(t *testing.T) {
				old := signIn()
				var a *testapp.App
				var instances [2]*testapp.App
				for i := range instances {
					a = testapp.New(t, middleware.Config{Store: newStore(), MaxSessions: 1}).WithLogin(new(testapp.Directory).Options())
					instances[i] = serve(t, old.takeover(a, until))
				}
				var page [12]testapp.Response
				testapp.InParallel(len(page), func(i int) { page[i] = instances[i%2].Do("GET /active", old.line()).Want(200, "alice") })
				if live, err := a.Sessions(t.Context(), "alice"); len(live) != 1 {
					t.Fatalf("%d sessions: %v", len(live), err)
				}
				site, browser := instances[0], page[3].WantHeader("Cache-Control", "no-store").Keep(old.line())
				if strings.Contains(browser, old.value) {
					t.Error("the browser keeps the old cookie")
				}
				site.Do("POST /active", old.line(), testapp.CrossSite).Want(403)
				site.Do("GET /sudo", old.line()).Want(403, "session_refresh_required")
				browser = a.OpenForm("?refresh=true", browser)
				browser = site.SendPassword("?refresh=true", "alice", "right", browser).Want(303).Keep(browser)
				site.Do("GET /sudo", browser).Want(200, "alice")
				site.Do("GET /active", old.line()).Want(401)

				site.Do("POST /logout", browser).Want(200)
				for _, spelling := range old.spellings() {
					instances[1].Do("GET /active", spelling).Want(401)
				}
			})
		}
	}
}

func TestAnOldCookieWorksOnce(t *testing.T) {
	for name, spend := range map[string]func(a *testapp.App, old string){
		"after its first page": func(a *testapp.App, old string) {
			browser := a.Do("GET /new/active", old, testapp.Navigation).Want(200).Keep(old)
			time.Sleep(11 * time.Second)
			a.Do("GET /new/active", browser).Want(200, "alice")
		},
		"after a logout": func(a *testapp.App, old string) {
			a.Do("POST /new/logout", a.Do("GET /new/public", old).Keep(old)).Want(200)
		},
		"when it is first sent to log out": func(a *testapp.App, old string) {
			a.Do("GET /active", a.Do("POST /new/logout", old).Want(200).Keep(old)).Want(401)
		},
		"beside a newer login": func(a *testapp.App, old string) {
			a.Do("GET /new/active", old, a.CookieUser("bob").Auth).Want(200, "bob")
		},
	} {
		for library, signIn := range oldLibraries {
			t.Run(library+" "+name, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					old, a := signIn(), testapp.NewInBubble(t, middleware.Config{Lifespan: time.Hour, IdleTimeout: time.Minute})
					a.Mux.Handle("/new/", http.StripPrefix("/new", old.takeover(a, time.Now().Add(24*time.Hour))))
					spend(a, old.line())
					for _, later := range []time.Duration{0, 2 * time.Hour, 48 * time.Hour} {
						time.Sleep(later)
						for _, spelling := range old.spellings() {
							a.Do("GET /new/active", spelling).Want(401)
						}
					}
				})
			})
		}
	}
}

// scsTable is a store for scs in a MySQL table.
type scsTable struct{ db *sql.DB }

func (s scsTable) Find(token string) (data []byte, found bool, err error) {
	err = s.db.QueryRow(`SELECT data FROM sessions WHERE token = ?`, token).Scan(&data)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, false, nil
	}
	return data, err == nil, err
}

func (s scsTable) Commit(token string, data []byte, _ time.Time) error {
	_, err := s.db.Exec(`REPLACE INTO sessions VALUES (?, ?)`, token, data)
	return err
}

func (s scsTable) Delete(token string) error {
	_, err := s.db.Exec(`DELETE FROM sessions WHERE token = ?`, token)
	return err
}

func TestNoSpellingThatMariaDBAcceptsOutlivesALogout(t *testing.T) {
	t.Parallel()
	table := scsTable{databases.StartMySQL(t).NewDatabase(t).Open(t)}
	_, err := table.db.Exec(`CREATE TABLE sessions (token CHAR(43) PRIMARY KEY, data BLOB NOT NULL)`)
	must(t, err)

	old := signInOnSCS(table)
	if _, found, err := table.Find(strings.ToUpper(old.value) + " "); !found {
		t.Fatalf("the table does not ignore letter case and trailing spaces: %v", err)
	}

	site := serve(t, old.takeover(testapp.New(t, middleware.Config{}), time.Now().Add(time.Hour)))
	browser := site.Do("GET /active", old.line()).Want(200, "alice").Keep(old.line())
	site.Do("POST /logout", browser).Want(200)

	for _, spelling := range old.spellings() {
		site.Do("GET /active", spelling).Want(401)
	}
}

func TestAnOutageLeavesTheOldCookie(t *testing.T) {
	st, old := &testapp.Spy{Store: memstore.New()}, oldLibraries["scs"]()
	site := serve(t, old.takeover(testapp.New(t, middleware.Config{Store: st}), time.Now().Add(time.Hour)))
	st.Down.Store(true)
	site.Do("GET /active", old.line()).Want(503).WantHeader("Set-Cookie", "")
	st.Down.Store(false)
	site.Do("GET /active", old.line()).Want(200, "alice")
}

func TestTheSwitchedApplication(t *testing.T) {
	m := sessiontest.NewManager(t, middleware.Config{LoginURL: "/login"})
	after, err := recipes.After(m, new(testapp.Directory).Options(), writeNotes)
	must(t, err)
	site := serve(t, after)
	loginPage := site.Do("GET /notes", testapp.Navigation).Want(303).Header.Get("Location")
	const form = " method=password&identifier=alice&password=right"
	site.Do("POST "+loginPage+form, testapp.Form, testapp.CrossSite).Want(403)
	browser := site.Do("POST "+loginPage+form, testapp.Form, site.Do("GET "+loginPage).Keep("")).Want(303).WantHeader("Location", "/notes").Keep("")
	site.Do("GET /notes", browser).Want(200, "notes of alice")
	_, err = m.RevokeAll(t.Context(), "alice") // as when the user is deleted
	must(t, err)
	site.Do("GET /notes", browser).Want(401)
}
