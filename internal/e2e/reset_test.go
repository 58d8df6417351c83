package e2e

import (
	"context"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"
	"golang.org/x/crypto/bcrypt"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

func TestTheGuidesReset(t *testing.T) {
	t.Parallel()
	const secret = "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"
	const newPassword = "a long and new password"

	users := recipes.Users{DB: databases.StartPostgres(t).NewDatabase(t).Open(t)}
	_, err := users.DB.Exec(printed(t, "docs/guide.md", "sql"))
	must(t, err)
	oldHash, err := bcrypt.GenerateFromPassword([]byte("stolen"), bcrypt.MinCost)
	must(t, err)

	mail := make(chan string, 10)
	mailer := recipes.Mailer{DB: users.DB, Send: func(_ context.Context, to, text string) error {
		mail <- to + " " + text
		return nil
	}}

	for name, c := range map[string]struct {
		within    time.Duration
		hasFactor bool
	}{
		"always": {time.Minute, true}, "sometimes": {0, true}, "never": {time.Minute, false},
	} {
		email := name + "@example.org"
		_, err = users.DB.Exec(`INSERT INTO users VALUES ($1, $2, $3, CASE WHEN $4 THEN $5 END, NULL)`, name, email, oldHash, c.hasFactor, secret)
		must(t, err)

		a := testapp.New(t, middleware.Config{SecondFactorWithin: c.within, AvailableAAL: users.AvailableAAL, TrustBrowserFor: time.Hour})
		a.WithLogin(login.Options{
			Password: users.Password, Account: users.Account, Code: users.Code,
			Lookup: mailer.Lookup, SendCode: mailer.SendCode,
		})
		recipes.Reset{Sessions: a.Manager, Flow: a.Flow, Users: users}.Mount(a.Mux)

		// A thief has the password and a trusted browser, and has used up the tries of strangers.
		trusted := a.TrustedBrowser(name, "")
		thief := a.SendPassword("", email, "stolen").Want(303).Keep("")
		useUpPasswords := func() {
			for range 8 {
				a.SendPassword("", email, "guess").Want(422)
			}
			a.SendPassword("", email, newPassword).Want(429)
		}
		useUpPasswords()
		for range 8 {
			a.SendCode("?aal=aal2", "000000", thief).Want(422)
		}

		// follow goes through the redirects, and returns the last page and its query.
		browser := "Cookie: "
		follow := func(res testapp.Response) (testapp.Response, string) {
			var query string
			for browser = res.Keep(browser); res.Status == 303; browser = res.Keep(browser) {
				location := res.Header.Get("Location")
				_, query, _ = strings.Cut(location, "?")
				res = a.Do("GET "+location, testapp.Navigation, browser)
			}
			return res, "?" + query
		}

		page, query := follow(a.Do("GET /forgot", testapp.Navigation))
		page.Want(200, "choose a new password")
		a.AskForCode(query, "unknown@example.org").Want(303)
		_, query = follow(a.AskForCode(query, strings.ToUpper(email), browser))

		message := <-mail
		if !strings.HasPrefix(message, email+" ") {
			t.Errorf("the message is %q", message)
		}
		page, query = follow(a.EnterCode(query, regexp.MustCompile(`\d{8}`).FindString(message), browser))

		if c.hasFactor {
			page.Want(200, "totp_code")
			a.Do("GET /password", browser).Want(403, "session_aal2_required")

			code, err := totp.GenerateCode(secret, time.Now())
			must(t, err)
			page, _ = follow(a.SendCode(query, code, browser))
		}

		userToken := regexp.MustCompile(`name="sg_user" value="(.+?)"`).FindStringSubmatch(page.Want(200, "New password").Body)[1]
		save := func(password string) testapp.Response {
			return a.Do("POST /password "+url.Values{"sg_user": {userToken}, "password": {password}}.Encode(), testapp.Form, browser)
		}
		save("short").Want(400, "at least 15")
		save(strings.Repeat("ü", 37)).Want(400, "72 bytes")
		browser = save(newPassword).Want(303).Keep(browser)

		// Only this browser is still signed in, the tries are forgotten, and this browser has its own.
		a.Do("GET /active", browser).Want(200, name)
		a.Do("GET /active", thief).Want(401)
		if level := a.LevelAfterPassword(name, trusted); level != store.AAL1 {
			t.Errorf("%s: the trusted browser still reaches %v", name, level)
		}

		browser = a.Do("POST /logout", browser).Keep(browser)
		useUpPasswords()
		a.SendPassword("", email, "stolen", browser).Want(422)
		a.SendPassword("", email, newPassword, browser).Want(303)
	}
}
