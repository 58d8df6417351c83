package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"
	"golang.org/x/crypto/bcrypt"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

func TestTheDocsPrintTheCodeThatRuns(t *testing.T) {
	for page, files := range map[string][]string{
		"guide.md":      {"password.go", "reset.go", "ownpage.go"},
		"sent-codes.md": {"sentcode.go"},
		"audit.md":      {"audit.go", "newdevice.go"},
		"login-page.md": {"render.go"},
		"switching.md":  {"switching.go", "takeover.go"}, "deploying.md": {"tenants.go"},
	} {
		// The blocks that declare something are recipes, and the others are a line or two of set-up.
		blocks := regexp.MustCompile("(?s)```go\n((?://|var|func) .*?)```").FindAllStringSubmatch(testkit.ReadFile(t, "docs/"+page), -1)
		if len(blocks) != len(files) {
			t.Fatalf("%s prints %d recipes, want %d", page, len(blocks), len(files))
		}
		for i, file := range files {
			if !strings.Contains(testkit.ReadFile(t, "internal/e2e/recipes/"+file), blocks[i][1]) {
				t.Errorf("%s differs from %s", page, file)
			}
		}
	}
}

func TestTheGuidesPasswordsAndCodes(t *testing.T) {
	t.Parallel()
	const secret = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
	hash, err := bcrypt.GenerateFromPassword([]byte(demoPassword), bcrypt.DefaultCost)
	must(t, err)
	users := recipes.Users{DB: databases.StartPostgres(t).NewDatabase(t).Open(t)}
	_, err = users.DB.Exec(printed(t, "docs/guide.md", "sql"))
	must(t, err)
	_, err = users.DB.Exec(`INSERT INTO users VALUES
		('u1', $1, $2, $3, NULL),
		('u2', 'plain@example.org', $2, NULL, NULL),
		('u3', 'sso@example.org', NULL, NULL, NULL),
		('u4', NULL, NULL, NULL, NULL)`, demoEmail, hash, secret)
	must(t, err)
	cfg := middleware.Config{SecondFactorWithin: 5 * time.Minute, AvailableAAL: users.AvailableAAL}
	a := testapp.New(t, cfg).WithLogin(login.Options{Password: users.Password, Account: users.Account, Code: users.Code})
	signIn := func(email string) string { return a.SendPassword("", email, demoPassword).Want(303).Keep("") }

	a.SendPassword("", demoEmail, "wrong").Want(422)
	a.SendPassword("", demoEmail, strings.Repeat("long", 100)).Want(422)
	a.SendPassword("", "unknown@example.org", demoPassword).Want(422)
	a.SendPassword("", "sso@example.org", demoPassword).Want(422)
	a.SendPassword("", "a\x00b", demoPassword).Want(422)
	a.SendPassword("", "a\xffb", demoPassword).Want(400)
	a.SendCode("?aal=aal2", "000000", signIn("plain@example.org")).Want(422, "has none yet")

	// Only a user who has an authenticator is held back after the password.
	a.Do("GET /active", signIn("plain@example.org")).Want(200, "u2")
	a.Do("GET /active", a.CookieUser("u4").Auth).Want(200, "u4")
	a.Do("GET /active", signIn(demoEmail)).Want(403, "session_aal2_required")

	code, err := totp.GenerateCode(secret, time.Now())
	must(t, err)
	browsers := []string{signIn(demoEmail), signIn(strings.ToUpper(demoEmail)), signIn(demoEmail), signIn(demoEmail)}
	var raised atomic.Int32
	testapp.InParallel(len(browsers), func(i int) {
		if a.Do("GET /aal2", a.SendCode("?aal=aal2", code[:3]+" "+code[3:], browsers[i]).Keep(browsers[i])).Status == 200 {
			raised.Add(1)
		}
	})
	if raised.Load() != 1 {
		t.Errorf("one code raised %d sessions", raised.Load())
	}
}

func TestTheGuidesRender(t *testing.T) {
	opts := new(testapp.Directory).Options()
	opts.Render = recipes.Render
	a := testapp.New(t, middleware.Config{}).WithLogin(opts)
	newBrowser(t).open(a.URL+"/active").sees("Anmelden").fill("identifier", "alice").fill("password", "wrong\r").
		sees("Das stimmt nicht.").fill("password", "right\r").sees("alice")
}

func TestTheGuidesOwnPage(t *testing.T) {
	a := testapp.New(t, middleware.Config{})
	a.Mux.Handle(testapp.LoginPath, recipes.OwnPage{
		Sessions: a.Manager,
		Show: func(w http.ResponseWriter, intent middleware.Intent, message string) {
			fmt.Fprint(w, "<form>", intent.Ask, message)
		},
		Verify: func(r *http.Request, intent middleware.Intent) (store.Identity, store.Method, error) {
			named := store.Identity{ID: r.PostFormValue("identifier")}
			hasCode := r.PostFormValue("totp_code") == "ok"

			switch {
			case named.ID == "outage":
				return store.Identity{}, store.Method{}, errors.New("dial db.internal")
			case r.PostFormValue("password") == "right":
				return named, store.Method{Name: store.MethodPassword}, nil
			case hasCode && intent.Session != nil:
				return intent.Session.Identity, store.Method{Name: store.MethodTOTP}, nil
			case hasCode:
				// This is the mistake that the recipe must catch: the user comes from the form.
				return named, store.Method{Name: store.MethodTOTP}, nil
			}
			return store.Identity{}, store.Method{}, login.Problem("wrong")
		},
	})
	cookies := a.OpenForm("?aal=aal2", a.SignIn("alice"))
	cookies = a.SendCode("?aal=aal2", "ok", cookies).Want(303).Keep(cookies)
	a.Do("GET /aal2", cookies).Want(200, "alice")
	a.Do("GET "+testapp.LoginPath, cookies).Want(303)
	a.SendPassword("", "bob", "guess", cookies).Want(200, "wrong")
	wantNone(t, a.SendPassword("", "outage", "right").Want(200, "Something went wrong"), "db.internal")
	a.Do("POST "+testapp.LoginPath+" identifier=bob&totp_code=ok", testapp.Form).Want(200, "password first")
	a.SendPassword("", "bob", "right", testapp.CrossSite).Want(403)
	a.Do("GET /active", a.SendPassword("", "bob", "right", cookies).Want(303).Keep(cookies)).Want(200, "bob")
}

func TestTheGuidesOwnPageAsksAPendingLoginForItsCode(t *testing.T) {
	a := testapp.New(t, middleware.Config{SecondFactorWithin: time.Minute, AvailableAAL: testapp.AvailableAAL})
	a.Mux.Handle(testapp.LoginPath, recipes.OwnPage{
		Sessions: a.Manager,
		Show: func(w http.ResponseWriter, intent middleware.Intent, _ string) {
			fmt.Fprint(w, intent.Ask, " ", intent.ReturnTo)
		},
		Verify: func(*http.Request, middleware.Intent) (store.Identity, store.Method, error) {
			return store.Identity{ID: "alice"}, store.Method{Name: store.MethodPassword}, nil
		},
	})

	res := a.SendPassword("?return_to=/public", "alice", "right").Want(303)
	a.Do("GET "+testapp.LoginPath+res.Header.Get("Location"), res.Keep("")).Want(200, "aal2 /public")
}
