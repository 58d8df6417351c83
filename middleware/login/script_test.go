package login_test

import (
	"bytes"
	"mime/multipart"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

const (
	wantsJSON = "Accept: application/json"
)

func withJSON(o *login.Options) {
	o.JSON = true
}

type browserFlow struct {
	ID, Type     string
	ReturnTo     string `json:"return_to"`
	RequestedAAL string `json:"requested_aal"`
	Refresh      bool
}

// startBrowserFlow returns a new flow, and the browser's Cookie line.
func startBrowserFlow(a *testapp.App, query, cookies string) (browserFlow, string) {
	res := a.Do("GET "+page+query, wantsJSON, cookies).Want(200, "csrf_token")
	return testapp.Decode[browserFlow](res), res.Keep(cookies)
}

func (f browserFlow) update(a *testapp.App, body string, headers ...string) testapp.Response {
	return a.Do("POST /self-service/login?flow="+f.ID+" "+body, append(headers, testapp.JSON)...)
}

func TestOnlyARequestThatPrefersJSONGetsIt(t *testing.T) {
	a, _ := startWith(t, config{}, withJSON)
	for accept, want := range map[string]string{
		"application/json":                  `"type":"browser"`,
		"application/json, text/plain, */*": `"type":"browser"`,
		"text/html;q=0.5, Application/JSON": `"type":"browser"`,
		"application/json, text/html":       `"type":"browser"`,
		"text/html, application/json":       "<form",
		"application/json;q=0":              "<form",
		"*/*":                               "<form",
	} {
		a.Do("GET "+page, "Accept: "+accept).Want(200, want)
	}

	without, _ := start(t, config{})
	without.Do("GET "+page, wantsJSON).Want(200, "<form")
	without.Do("POST "+page+" "+rightPassword, testapp.JSON).Want(415)
}

func TestABrowserFlowEndsInACookieAndNeverInAToken(t *testing.T) {
	a, _ := startWith(t, withSecondFactor(config{}), withJSON)

	flow, cookies := startBrowserFlow(a, "?return_to=/x", "Cookie: ")
	if _, err := uuid.Parse(flow.ID); err == nil || flow.Type != "browser" || flow.ReturnTo != "/x" {
		t.Errorf("the flow is %+v", flow)
	}
	if again := testapp.Decode[browserFlow](a.Do("GET /self-service/login/flows?id="+flow.ID, cookies).Want(200)); again != flow {
		t.Errorf("fetched again, the flow is %+v", again)
	}

	flow.update(a, strings.Replace(rightPassword, "right", "wrong", 1), cookies).Want(400, "4000006", flow.ID)
	flow.update(a, rightPassword, cookies, testapp.CrossSite).Want(403)

	pending := flow.update(a, rightPassword, cookies).Want(422, "browser_location_change_required", a.URL+page+"?aal=aal2")
	wantNot(t, pending.Body, "alice", "token")
	cookies = pending.Keep(cookies)
	a.Do("GET /active", cookies).Want(403)

	flow, cookies = startBrowserFlow(a, stepUp+"&return_to=/x", cookies)
	flow.update(a, rightPassword, cookies).Want(400)

	// The second request is that of a double click, which still has the old cookie.
	for range 2 {
		res := flow.update(a, rightCode, cookies).Want(200, `"authenticator_assurance_level":"aal2"`, a.URL+"/x")
		wantNot(t, res.Body, "token")
		a.Do("GET /aal2", res.Keep(cookies)).Want(200, "alice")
	}
	wantAlicesSessions(t, a, 1)
}

func TestABrowserFlowIgnoresTokensAndANativeFlowIgnoresCookies(t *testing.T) {
	a, _ := startWith(t, config{}, withJSON)
	token, cookies := a.TokenUser("alice").Auth, a.SignIn("alice")

	a.Do("GET "+page+stepUp, wantsJSON, token).Want(401, "session_aal1_required")
	flow, _ := startBrowserFlow(a, stepUp, cookies)
	flow.update(a, rightCode, token).Want(401, "session_inactive")
	flow.update(a, rightPassword, token).Want(401, "session_aal1_required")

	native := testapp.Decode[browserFlow](a.Do("GET "+testapp.LoginAPI, cookies).Want(200).WantHeader("Set-Cookie", ""))
	a.Do("GET /self-service/login/flows?id="+native.ID, cookies).Want(200, native.ID, `"type":"api"`).WantHeader("Set-Cookie", "")
	native.update(a, rightPassword, cookies).Want(200, "session_token").WantHeader("Set-Cookie", "")

	a.Do("GET /self-service/login/flows?id=nonsense").Want(404)
	a.Do("GET "+page+stepUp, wantsJSON, cookies).Want(200, "1010004")
	a.Do("GET "+page+refresh, wantsJSON, cookies).Want(200, "1010003")

	// An instance without the option must not take the id for a native flow's.
	without, _ := start(t, config{})
	flow.update(without, rightPassword).Want(400, "not the id")
}

func TestABrowserFlowCanBeDrawnAsAnOrdinaryForm(t *testing.T) {
	a, _ := startWith(t, config{}, withJSON)
	flow, cookies := startBrowserFlow(a, "?return_to=/x", "Cookie: ")
	send := func(form string) testapp.Response {
		return a.Do("POST /self-service/login?flow="+flow.ID+" "+form, testapp.Form, testapp.Navigation, cookies)
	}

	send(rightForm+"x").Want(422, "<form", "is wrong")
	cookies = send(rightForm).Want(303).WantHeader("Location", "/x").Keep(cookies)

	cookies = a.Do("POST /logout", cookies).Want(200).Keep(cookies)
	again := send(rightForm).Want(422, "You signed out")
	flow.update(a, rightPassword, cookies).Want(401)

	send(hiddenFields(t, again, "password") + "&identifier=bob&password=right").Want(303)
}

func TestABrowserFlowsIDCannotBeChangedAndExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := new(testapp.Directory).Options()
		withJSON(&opts)
		a := testapp.NewInBubble(t, config{}).WithLogin(opts)

		flow, cookies := startBrowserFlow(a, "?return_to=/"+strings.Repeat("x", 6000), "Cookie: ")
		browserFlow{ID: flow.ID + "A"}.update(a, rightPassword, cookies).Want(404).WantHeader("Set-Cookie", "")

		// Neither the query nor the body overrules what the flow asked for.
		browserFlow{ID: flow.ID + "&aal=aal2"}.update(a, `{"return_to":"/other",`+rightPassword[2:], cookies).Want(200, `/"}]`)

		time.Sleep(time.Hour)
		flow.update(a, rightPassword, cookies).Want(410, "self_service_flow_expired")
	})
}

// formData returns the body and the Content-Type line of what FormData sends.
func formData(t *testing.T, namesAndValues ...string) (body, contentType string) {
	var buf bytes.Buffer
	form := multipart.NewWriter(&buf)
	for i := 0; i < len(namesAndValues); i += 2 {
		testapp.Must(t, form.WriteField(namesAndValues[i], namesAndValues[i+1]))
	}
	testapp.Must(t, form.Close())
	return buf.String(), "Content-Type: " + form.FormDataContentType()
}

func TestAScriptPostsTheFieldsInAnyEncoding(t *testing.T) {
	a, _ := startWith(t, config{}, withJSON)
	multipartBody, multipartType := formData(t, "method", "password", "identifier", "alice", "password", "right")

	for body, contentType := range map[string]string{rightPassword: testapp.JSON, rightForm: testapp.Form, multipartBody: multipartType} {
		a.Do("POST "+page+" "+strings.Replace(body, "right", "wrong", 1), contentType, wantsJSON).Want(401, "login_wrong")

		res := a.Do("POST "+page+" "+body, contentType, wantsJSON).Want(200, `{"session":{`)
		cookies := res.Keep("")
		a.Do("GET "+page, wantsJSON, cookies).Want(400, "session_already_available")

		// A 200 would look as if the code had been checked.
		a.Do("POST "+page+" "+rightCode, testapp.JSON, cookies).Want(400, "login_not_offered")

		a.Do("POST "+page+` {"method":"logout"}`, testapp.JSON, cookies).Want(204)
		a.Do("GET /active", cookies).Want(401)
	}

	without, _ := start(t, config{})
	without.Do("POST "+page+" "+multipartBody, multipartType).Want(303)

	twice, twiceType := formData(t, "method", "password", "identifier", "alice", "identifier", "bob", "password", "right")
	without.Do("POST "+page+" "+twice, twiceType).Want(400, "given twice")
}
