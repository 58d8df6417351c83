package login_test

import (
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

const (
	api           = testapp.LoginAPI
	isJSON        = "Content-Type: application/json"
	rightPassword = ` {"method":"password","identifier":"alice","password":"right"}`
	wrongPassword = ` {"method":"password","identifier":"alice","password":"wrong"}`
	rightCode     = ` {"method":"lookup_secret","lookup_secret":"ok"}`
)

func tokenOf(t *testing.T, res testapp.Response, level store.AAL) string {
	t.Helper()
	got := testapp.Decode[struct {
		Token   string `json:"session_token"`
		Session store.Session
	}](res.Want(200).WantHeader("Set-Cookie", "").WantHeader("Cache-Control", "no-store"))
	if got.Session.AAL != level {
		t.Errorf("the level is %v, want %v", got.Session.AAL, level)
	}
	return "X-Session-Token: " + got.Token
}

func TestAnAPIClient(t *testing.T) {
	a, _ := start(t, config{})
	a.Do("POST "+api+wrongPassword, isJSON).Want(401, `"id":"login_wrong"`)
	first := tokenOf(t, a.Do("POST "+api+rightPassword, isJSON), store.AAL1)
	a.Do("POST "+api+stepUp+rightCode, isJSON, a.SignIn("bob")).Want(401, "session_inactive")
	a.Do("POST "+api+rightCode, isJSON, first).Want(400, "aal=aal2")
	a.Do("POST "+api+stepUp+rightPassword, isJSON, first).Want(400)
	a.Do("POST "+api+` {"method":"password","identifier":"alice"}`, isJSON).Want(400, "login_empty")
	second := tokenOf(t, a.Do("POST "+api+stepUp+rightCode, isJSON, first), store.AAL2)
	third := tokenOf(t, a.Do("POST "+api+refresh+` {"method":"password","password":"right"}`, isJSON, second), store.AAL2)
	a.Do("GET /active", second).Want(401)

	a.Do("GET /active", tokenOf(t, a.Do("POST "+api+strings.Replace(rightPassword, "alice", "carol", 1), isJSON, third), store.AAL1)).Want(200, "carol")
	a.Do("GET /aal2", third).Want(200, "alice")
	guess(a, 7) // the page and the API share a count
	if a.Do("POST "+api+rightPassword, isJSON).Want(429, "login_throttled").Header.Get("Retry-After") == "" {
		t.Error("no Retry-After")
	}
}

func TestANativeFlow(t *testing.T) {
	a, _ := start(t, config{})
	action := func(query string, headers ...string) string {
		flow := testapp.Decode[struct{ UI struct{ Action string } }](a.Do("GET "+api+query, headers...).Want(200, `"type":"api"`))
		return "POST " + strings.TrimPrefix(flow.UI.Action, a.URL)
	}
	post := action("")
	wantNot(t, a.Do(post+wrongPassword, isJSON).Want(400, `"id":4000006`, `"value":"alice"`).Body, `"wrong"`)
	token := tokenOf(t, a.Do(post+rightPassword, isJSON), store.AAL1)
	a.Do("GET "+api, token).Want(400, "session_already_available")
	a.Do("GET "+api+stepUp).Want(401, "session_aal1_required")
	token = tokenOf(t, a.Do(action(stepUp, token)+rightCode, isJSON, token), store.AAL2)
	a.Do(action(refresh+"&aal=aal2", token)+rightCode, isJSON, token).Want(400, `"id":4000016`)
	a.Do("POST /self-service/login?flow=x"+rightPassword, isJSON).Want(400, "flow")
}
