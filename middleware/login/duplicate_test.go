package login_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func TestTheFirstCopyIsSeenThroughAfterAHangUp(t *testing.T) {
	a, users := start(t, config{})
	flow, err := login.New(a.Manager, users.Options())
	testapp.Must(t, err)
	cookies := a.OpenForm(stepUp, a.SignIn("alice"))
	ctx, hangUp := context.WithCancel(t.Context())
	users.During = func(ctx context.Context, _ string) error {
		hangUp()
		return ctx.Err()
	}
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, page+stepUp, strings.NewReader("method=totp&totp_code=ok"))
	r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Cookie": {strings.TrimPrefix(cookies, "Cookie: ")}}
	flow.Browser().ServeHTTP(httptest.NewRecorder(), r)
	a.Do("GET /aal2", a.SendCode(stepUp, "ok", cookies).Want(303).Keep(cookies)).Want(200)
	wantChecks(t, users, 2)
}

func TestTheSecondCopyHasTheFirstsCookies(t *testing.T) {
	a, users := start(t, config{})
	cookies := a.SignIn("alice")
	cookies = a.SendPassword("", "alice", "right", cookies).Want(303).Keep(cookies)
	const query = refresh + "&aal=aal2"
	cookies = a.OpenForm(query, cookies)
	for range 3 {
		cookies = a.SendCode(query, "ok", cookies).Want(303).Keep(cookies)
	}
	wantChecks(t, users, 3)
	wantAlicesSessions(t, a, 1)
	a.Do("GET /strict", cookies).Want(200)
	a.SendCode(query, "ok", a.OpenForm(query, cookies)).Want(422, "has been used")
}

func TestASlowCheckHasPatientTwins(t *testing.T) {
	inBubble(t, config{DeviceBindingPath: testapp.DevicePath}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		users.During = func(context.Context, string) error {
			time.Sleep(20 * time.Second)
			return nil
		}
		cookies := a.OpenForm("", "")
		testapp.InParallel(12, func(int) {
			if res := a.SendPassword("", "alice", "right", cookies).Want(303); res.Header.Get("Secure-Session-Registration") == "" {
				t.Error("a copy was not invited to bind its device")
			}
		})
		wantChecks(t, users, 1)
		wantAlicesSessions(t, a, 1)
	})
}

func TestOnlyATwinGetsTheSameSession(t *testing.T) {
	a, _ := start(t, config{})
	form := a.OpenForm("", "")
	first := a.SendPassword("", "alice", "right", form).Want(303).Keep(form)
	a.SendPassword("", "alice", "wrong", form).Want(422)
	a.SignIn("alice")
	a.SendPassword("", "alice", "right").Want(303)
	wantAlicesSessions(t, a, 3)

	a.Do("POST /logout", first).Want(200)
	a.Do("GET /active", a.SendPassword("", "alice", "right", form).Want(303).Keep(form)).Want(200)
	a.Do("GET /active", first).Want(401)
}

func TestACopiedSessionCookieGainsNothingFromTheOwnersStepUp(t *testing.T) {
	a, _ := start(t, config{})
	copied := a.SignIn("alice")
	a.SendCode(stepUp, "ok", a.OpenForm(stepUp, copied)).Want(303)
	a.Do("GET /active", a.SendCode(stepUp, "ok", copied).Want(422).Keep(copied)).Want(401)
}

// formCookieIn returns the Cookie line of someone who has copied only the form's cookie.
func formCookieIn(t *testing.T, cookies string) string {
	t.Helper()

	for pair := range strings.SplitSeq(strings.TrimPrefix(cookies, "Cookie: "), "; ") {
		if strings.Contains(pair, "sg-form-") {
			return "Cookie: " + pair
		}
	}
	t.Fatalf("there is no form cookie in %s", cookies)
	return ""
}

func TestTheFormCookieAloneFindsNoCodesResult(t *testing.T) {
	a, _ := start(t, config{})
	owner := a.OpenForm(stepUp, a.SignIn("alice"))
	a.SendCode(stepUp, "ok", owner).Want(303)

	copied := formCookieIn(t, owner)
	ownSession := strings.TrimPrefix(a.CookieUser("mallory").Auth, "Cookie: ")

	a.Do("GET /active", a.SendCode(stepUp, "ok", copied).Want(422).Keep("")).Want(401)
	a.Do("GET /active", a.SendCode(stepUp, "ok", copied+"; "+ownSession).Keep("")).Want(200, "mallory")
}

func TestASavedResultCannotBeFoundByUncountedGuesses(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		form := a.OpenForm("", "")
		a.SendPassword("", "alice", "right", form).Want(303)

		guess(a, 8, form)
		for range 100 {
			a.SendPassword("", "alice", "guess", form).Want(429)
		}
		a.SendPassword("", "alice", "right", form).Want(429)
	})
}

func TestAFormCanBeSentAgainSoonAfterAnOutage(t *testing.T) {
	// The store fails at each write of a login in turn, and stays down until the request is over.
	for allowed := range int32(4) {
		spy := &valueSpy{ValueStore: memstore.New()}
		inBubble(t, config{Store: spy}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
			form := a.OpenForm("", "")
			spy.allowed.Store(allowed)
			a.SendPassword("", "alice", "right", form)

			spy.allowed.Store(1000)
			began := time.Now()
			a.SendPassword("", "alice", "right", form).Want(303)
			if took := time.Since(began); took > 3*time.Second {
				t.Errorf("after a failure at write %d, the form took %v", allowed+1, took)
			}
		})
	}
}
