package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"html"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

const (
	sudoFor     = 2 * time.Second
	newPassword = "a new and better password"

	// boundary begins the body of a multipart form.
	boundary = "between-the-parts"
)

var must = testapp.Must

type site struct {
	url   string
	codes []string

	// These are nil for a site that listens on a socket.
	transport http.RoundTripper
	log       *bytes.Buffer
}

func start(t *testing.T, args ...string) site {
	t.Helper()
	ctx, stop := context.WithCancel(context.Background())
	printed, out := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		ended <- run(ctx, append(args, "-addr", "127.0.0.1:0"), out, slog.New(slog.DiscardHandler))
		_ = out.Close()
	}()
	t.Cleanup(func() {
		stop()
		must(t, <-ended)
	})
	var s site
	for lines := bufio.NewScanner(printed); s.codes == nil && lines.Scan(); {
		if rest, ok := strings.CutPrefix(lines.Text(), "Listening on "); ok {
			s.url = rest
		} else if rest, ok := strings.CutPrefix(lines.Text(), "Recovery codes: "); ok {
			s.codes = strings.Fields(rest)
		}
	}
	return s
}

func onEachStore(t *testing.T, test func(*testing.T, site)) {
	t.Parallel()
	t.Run("memory", func(t *testing.T) { test(t, start(t, "-privileged-max-age", sudoFor.String())) })
	t.Run("redis", func(t *testing.T) {
		test(t, start(t, "-privileged-max-age", sudoFor.String(), "-redis", "redis://"+redistest.Start(t).Addr))
	})
}

// visitor is a browser that follows redirects or, once it has a token, an API client.
type visitor struct {
	t      *testing.T
	client *http.Client
	token  string
	at     *url.URL
	status int
	body   string
	// losesResponse makes the next form a double click: sent twice, with the first response dropped.
	losesResponse bool
}

func browser(t *testing.T, s site) *visitor {
	v := apiClient(t, s, "")
	v.client.Jar, _ = cookiejar.New(nil)
	return v
}

func apiClient(t *testing.T, s site, token string) *visitor {
	at, err := url.Parse(s.url)
	must(t, err)
	return &visitor{t: t, client: &http.Client{Transport: s.transport}, token: token, at: at}
}

func (v *visitor) do(method, target, body string) *visitor {
	v.t.Helper()
	u, err := v.at.Parse(target)
	must(v.t, err)
	req, err := http.NewRequest(method, u.String(), strings.NewReader(body))
	must(v.t, err)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("X-Session-Token", v.token)
	if v.client.Jar != nil {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		if strings.HasPrefix(body, "--"+boundary) {
			req.Header.Set("Content-Type", "multipart/form-data; boundary="+boundary)
		}
		req.Header.Set("Accept", "text/html")
		req.Header.Set("Referer", v.at.String())
	}
	if method == "POST" && v.losesResponse {
		v.losesResponse = false
		first := req.Clone(req.Context())
		first.Body, _ = req.GetBody()
		for _, c := range v.client.Jar.Cookies(u) {
			first.AddCookie(c)
		}
		lost, err := cmp.Or(v.client.Transport, http.DefaultTransport).RoundTrip(first)
		must(v.t, err)
		must(v.t, lost.Body.Close())
	}
	res, err := v.client.Do(req)
	must(v.t, err)
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	must(v.t, err)
	v.at, v.status, v.body = res.Request.URL, res.StatusCode, string(text)
	return v
}

func (v *visitor) get(target string) *visitor { return v.do("GET", target, "") }

func (v *visitor) want(status int, text string) *visitor {
	v.t.Helper()
	if v.status != status || !strings.Contains(v.body, text) {
		v.t.Fatalf("%s: status %d, want %d and %q in:\n%s", v.at, v.status, status, text, v.body)
	}
	return v
}

func (v *visitor) find(pattern string) string {
	v.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(v.body)
	if match == nil {
		v.t.Fatalf("%s has no %s:\n%s", v.at, pattern, v.body)
	}
	return html.UnescapeString(match[1])
}

// form returns the action and the fields of the page's first form whose HTML has the marker.
func (v *visitor) form(marker string) (action string, fields url.Values) {
	v.t.Helper()
	for _, form := range regexp.MustCompile(`(?s)<form method="post"(?: action="(.*?)")?.*?</form>`).FindAllStringSubmatch(v.body, -1) {
		if !strings.Contains(form[0], marker) {
			continue
		}

		fields = url.Values{}
		for _, input := range regexp.MustCompile(`name="(\w+)"[^>]*?value="(.*?)"`).FindAllStringSubmatch(form[0], -1) {
			fields.Set(input[1], html.UnescapeString(input[2]))
		}
		return cmp.Or(html.UnescapeString(form[1]), v.at.String()), fields
	}

	v.t.Fatalf("%s has no form with %s:\n%s", v.at, marker, v.body)
	return "", nil
}

// submit fills in the page's form that has the first of the given fields.
func (v *visitor) submit(namesAndValues ...string) *visitor {
	v.t.Helper()
	return v.submitForm(`name="`+namesAndValues[0]+`"`, namesAndValues...)
}

// submitForm fills in the page's first form whose HTML has the marker.
func (v *visitor) submitForm(marker string, namesAndValues ...string) *visitor {
	v.t.Helper()
	action, fields := v.form(marker)
	for pair := range slices.Chunk(namesAndValues, 2) {
		fields.Set(pair[0], pair[1])
	}
	return v.do("POST", action, fields.Encode())
}

// post sends a form that no page has offered, with the user token that is on the page.
func (v *visitor) post(action, fields string) *visitor {
	v.t.Helper()
	return v.do("POST", action, fields+"&sg_user="+v.find(`name="sg_user" value="(.+?)"`))
}

func (v *visitor) signIn(email, password string) *visitor {
	return v.get("/account").submit("password", password, "identifier", email)
}

// obey does what the last refusal says, and returns the token that it replaces.
func (v *visitor) obey(credentials string) (old string) {
	v.t.Helper()
	_, query, _ := strings.Cut(v.find(`"redirect_browser_to":"(.*?)"`), "?")
	var grant struct {
		Token string `json:"session_token"`
	}
	must(v.t, json.Unmarshal([]byte(v.do("POST", "/self-service/login/api?"+query, credentials).want(200, `"session":{`).body), &grant))
	old, v.token = v.token, grant.Token
	return old
}

func passwordJSON(password string) string {
	return fmt.Sprintf(`{"method":"password","identifier":%q,"password":%q}`, demoEmail, password)
}

func lookupJSON(code string) string {
	return `{"method":"lookup_secret","lookup_secret":"` + code + `"}`
}

func TestTheWholeJourneyWithACookie(t *testing.T) {
	onEachStore(t, func(t *testing.T, s site) {
		v, other := browser(t, s), browser(t, s)
		var stolen []*visitor
		steal := func() {
			thief := browser(t, s)
			sessionCookie := slices.DeleteFunc(v.client.Jar.Cookies(v.at), func(c *http.Cookie) bool { return c.Name != "ory_kratos_session" })
			thief.client.Jar.SetCookies(v.at.ResolveReference(&url.URL{Path: "/"}), sessionCookie)
			stolen = append(stolen, thief.get("/sessions/whoami").want(200, demoEmail))
		}
		wantStolenDead := func() {
			for _, thief := range stolen {
				thief.get("/sessions/whoami").want(401, "session_inactive")
			}
		}
		other.signIn(demoEmail, demoPassword).want(200, "Your account")
		v.get("/").want(200, "Sign in")
		v.get("/billing?tab=a%26b").submit("password", "wrong", "identifier", demoEmail).want(422, "is wrong")
		v.submit("password", demoPassword).want(200, "Second factor")
		steal()
		v.submit("lookup_secret", s.codes[0]).want(200, "<h1>Billing")
		if v.at.RequestURI() != "/billing?tab=a%26b" {
			t.Errorf("landed on %s", v.at)
		}
		wantStolenDead()
		steal()

		v.get("/settings/password").want(200, "New password")
		time.Sleep(sudoFor)
		v.submit("password", "never stored").want(200, "<h1>Second factor").want(200, "was not saved")
		v.submit("lookup_secret", s.codes[1]).want(200, "New password")
		wantStolenDead()
		steal()
		v.submit("password", newPassword).want(200, "has been changed")
		other.get("/account").want(200, "<h1>Sign in")
		v.do("POST", "/logout", "").want(200, "Register").want(200, "You have logged out")
		wantStolenDead()
		v.signIn(demoEmail, demoPassword).want(422, "is wrong")
		v.signIn(demoEmail, newPassword).want(200, "aal1")
		v.get("/billing").submit("lookup_secret", s.codes[0]).want(422, "has been used")
	})
}

func TestTheWholeJourneyWithAToken(t *testing.T) {
	onEachStore(t, func(t *testing.T, s site) {
		v := apiClient(t, s, "")
		wantDead := func(token string) { apiClient(t, s, token).get("/account").want(401, "session_inactive") }
		v.get("/billing").want(401, "session_inactive").obey(passwordJSON(demoPassword))
		v.get("/account").want(200, `"aal":"aal1"`)
		v.do("POST", "/self-service/login/api?aal=aal2", passwordJSON(demoPassword)).want(400, "cannot reach aal2")
		wantDead(v.get("/billing").want(403, "session_aal2_required").obey(lookupJSON(s.codes[0])))
		v.get("/billing").want(200, `"plan"`)

		time.Sleep(sudoFor)
		change := `{"password":"` + newPassword + `"}`
		wantDead(v.do("POST", "/settings/password", change).want(403, "refresh=true&aal=aal2").obey(lookupJSON(s.codes[1])))
		v.do("POST", "/settings/password", change).want(200, "ok")
		v.get("/settings/factors").want(200, `"lookup_codes_left":6`)
		v.do("POST", "/logout", "").want(200, "ok")
		wantDead(v.token)
		v.do("POST", "/self-service/login/api", passwordJSON(demoPassword)).want(401, "is wrong")
		v.do("POST", "/self-service/login/api", lookupJSON(s.codes[2])).want(401, "password first")
		v.do("POST", "/self-service/login/api", "{").want(400, "JSON")
		v.do("POST", "/self-service/login/api", passwordJSON(newPassword)).want(200, "session_token")
	})
}

func TestEnrolment(t *testing.T) {
	t.Parallel()
	s := start(t)
	const email = "new@example.org"
	v := browser(t, s).get("/register").submit("password", "short", "identifier", email).want(400, "8 characters")
	v.submit("password", newPassword).want(200, "none yet")
	browser(t, s).get("/register").submit("password", newPassword, "identifier", "NEW@example.org").want(409, "already")
	thief := browser(t, s).signIn(email, newPassword).get("/settings/factors")

	v.get("/billing").want(200, "has none yet")
	v.get(v.find(`href="(/settings/factors.*?)"`))
	code := func(secret string, ahead time.Duration) string { return totpCode(t, secret, ahead) }
	secret := v.find(`id="secret">(\w+)`)
	used := code(secret, 0)
	v.submit("totp_code", code(secret, time.Hour)).want(401, secret)
	lookup := v.submit("totp_code", used).find(`<code>(\w+)`)
	v.get(v.find(`id="continue" href="(.*?)"`)).want(200, "<h1>Billing")

	// The enrolment has ended the thief's session, and a new one cannot get round the factor.
	thiefsCode := code(thief.find(`id="secret">(\w+)`), 0)
	thief.submit("totp_code", thiefsCode).want(200, "<h1>Sign in").signIn(email, newPassword)
	thief.get("/settings/key").post("/settings/factors/totp", "totp_code="+thiefsCode).want(200, "<h1>Second factor")
	thief.get("/settings/key").post("/settings/factors/remove", "").want(200, "<h1>Second factor")
	thief.submit("totp_code", used).want(422, "has been used")

	browser(t, s).signIn(email, newPassword).get("/billing").submit("totp_code", code(secret, 30*time.Second)).want(200, "<h1>Billing")
	browser(t, s).signIn(email, newPassword).get("/billing").submit("lookup_secret", lookup).want(200, "<h1>Billing")
	v.get("/settings/factors/remove").press("/settings/factors/remove").signIn(email, newPassword).want(200, "none yet")
	v.get("/self-service/login/browser?aal=aal3").want(200, "hardware key")
}

func TestFailedAttemptsAreThrottled(t *testing.T) {
	t.Parallel()
	s := start(t)
	v := browser(t, s).signIn(demoEmail, demoPassword).get("/billing")
	for range 8 {
		v.submit("lookup_secret", "guess").want(422, "is wrong")
	}
	v = browser(t, s).signIn(demoEmail, demoPassword).get("/billing").submit("lookup_secret", s.codes[0]).want(429, "too many")
	for range 8 {
		browser(t, s).signIn(demoEmail, "guess").want(422, "is wrong")
	}
	browser(t, s).signIn(demoEmail, demoPassword).want(429, "too many")
	v.get("/account").want(200, "Your account")
}

func TestTwoCopiesShareSessionsAndAccounts(t *testing.T) {
	t.Parallel()
	redisURL := "redis://" + redistest.Start(t).Addr
	one, two := start(t, "-redis", redisURL), start(t, "-redis", redisURL)
	first := browser(t, one).get("/register").submit("password", newPassword, "identifier", "new@example.org")
	first.get(two.url+"/account").want(200, "new@example.org")
	second := browser(t, two).signIn("new@example.org", newPassword).get("/settings/sessions")
	revoke := second.find(`action="([^"]*/revoke)"`)

	stranger := browser(t, two).signIn(demoEmail, demoPassword)
	stranger.get("/billing").submit("lookup_secret", one.codes[0]).want(200, "<h1>Billing")
	stranger.get("/settings/key").post(revoke, "").want(404, "not found")
	first.get(one.url+"/account").want(200, "new@example.org")
	second.press(revoke).want(200, "has ended")
	first.get("/account").want(200, "<h1>Sign in")
}

func TestTheAdminAPINeedsItsToken(t *testing.T) {
	apiClient(t, start(t), "").get("/admin/sessions").want(404, "")
	t.Setenv("SESSIONGATE_ADMIN_TOKEN", "let-me-in")
	s := start(t)
	for token, status := range map[string]int{"let-me-in": 200, "let-me-i": 401, "": 401} {
		req, _ := http.NewRequest("GET", s.url+"/admin/sessions", nil)
		req.Header.Set("Authorization", "Bearer "+token)
		res, err := http.DefaultClient.Do(req)
		must(t, err)
		if must(t, res.Body.Close()); res.StatusCode != status {
			t.Errorf("%q: status %d", token, res.StatusCode)
		}
	}
}

func TestABadStartGetsOneClearLine(t *testing.T) {
	t.Setenv("SESSIONGATE_SECRETS", "short")
	for args, want := range map[string]string{
		"-nope":                              "-nope",
		"extra":                              "no arguments",
		"-privileged-max-age 0":              "-privileged-max-age",
		"-tls-key main.go":                   "need each other",
		"-tls-cert absent -tls-key main.go":  "-tls-cert: open absent",
		"-tls-cert main.go -tls-key main.go": "PEM",
		"-addr 127.0.0.1:x":                  "-addr",
		"-addr 127.0.0.1:0":                  "SESSIONGATE_SECRETS",
		"-redis http://u:pw@h/%":             "-redis",
		"-redis redis://u:pw@127.0.0.1:" + testkit.FreePort(t): "cannot reach Redis",
	} {
		var out strings.Builder
		err := run(t.Context(), strings.Fields(args), &out, slog.Default())
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "pw") || out.Len() > 0 {
			t.Errorf("%s: error %v, output %q", args, err, out.String())
		}
	}
}
