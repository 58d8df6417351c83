package login_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const secondFactorWithin = 10 * time.Minute

// withSecondFactor turns Config.SecondFactorWithin on.
func withSecondFactor(cfg config) config {
	cfg.SecondFactorWithin = secondFactorWithin
	if cfg.AvailableAAL == nil {
		cfg.AvailableAAL = testapp.AvailableAAL
	}
	return cfg
}

func TestThePageGoesFromThePasswordToTheSecondFactor(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))

	// The page to return to has no gate, and so would not ask for the second factor.
	const query = "?return_to=%2Fpublic&lang=fr"
	form := a.OpenForm(query, "")
	res := a.SendPassword(query, "alice", "right", form).Want(303)

	next, err := url.Parse(res.Header.Get("Location"))
	testapp.Must(t, err)
	if next.Path != page || next.Query().Get("return_to") != "/public" || next.Query().Get("lang") != "fr" {
		t.Fatalf("the password led to %s", next)
	}

	// No query makes the page ask for less.
	pending := res.Keep(form)
	for _, query := range []string{"", "?aal=aal1", refresh, "?aal=aal3"} {
		body := a.Do("GET "+page+query, pending).Want(200, `name="totp_code"`, "finish signing in").Body
		wantNot(t, body, `name="password"`)
	}

	a.SendCode("?"+next.RawQuery, "ok", pending).Want(303).WantHeader("Location", "/public")
}

func TestAPendingLoginCannotBeKeptAlive(t *testing.T) {
	cfg := withSecondFactor(config{IdleTimeout: time.Hour})
	inBubble(t, cfg, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		a.WithValues()
		user := a.CookieUser("alice")
		if !user.Pending || time.Until(user.Session.ExpiresAt) != secondFactorWithin {
			t.Fatalf("the grant is %+v", user.Grant)
		}

		time.Sleep(secondFactorWithin - time.Second)
		a.Do("POST /set v", user.Auth).Want(200)
		if _, err := a.Extend(t.Context(), user.ID); err == nil {
			t.Error("a pending login was extended")
		}

		user = a.Reauth(a.Reauth(user, "password"), "oidc")
		if !user.Pending {
			t.Error("a first factor completed the login")
		}

		time.Sleep(time.Second)
		a.SendCode("", "ok", user.Auth).Want(422, "session has ended")
		a.Do("POST /reauth?id=alice&method=totp", user.Auth).Want(401)
	})
}

func TestNothingLetsAPendingLoginIn(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))
	a.Mux.Handle("/auth", forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{}))
	public := oryapi.Public(a.Manager, oryapi.Options{AAL: store.AAL1})
	a.Mux.Handle("/sessions", public)
	a.Mux.Handle("/sessions/", public)
	a.Mux.Handle("/self-service/logout/", public)

	owner := a.Reauth(a.TokenUser("alice"), "totp")
	thief := a.TokenUser("alice")

	for _, request := range []string{
		"GET /auth", "GET /sessions/whoami", "GET /sessions", "DELETE /sessions", "DELETE /sessions/" + owner.ID.String(),
	} {
		res := a.Do(request, thief.Auth, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /").Want(403, "session_aal2_required")
		wantNot(t, res.Body, "alice")
	}

	_, err := a.CheckToken(t.Context(), thief.Token, middleware.Policy{})
	testapp.WantError(t, err, middleware.ErrLevelTooLow)
	a.Do("GET /active", owner.Auth).Want(200)

	// It can always be given up.
	a.Do(`DELETE /self-service/logout/api {"session_token":"`+thief.Token+`"}`, testapp.JSON).Want(204)
	a.Do("POST /reauth?id=alice&method=totp", thief.Auth).Want(401)

	browser := a.CookieUser("alice")
	a.Do("GET /self-service/logout/browser", browser.Auth).Want(200, "logout_token")
	a.Do("POST /logout", browser.Auth).Want(200)
	a.Do("POST /reauth?id=alice&method=totp", browser.Auth).Want(401)
}

func TestAPendingGrantIsNotSignedAsAJWT(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))
	signer, err := sessionjwt.New(sessionjwt.Options{
		Keys: []crypto.Signer{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))},
	})
	testapp.Must(t, err)

	r, err := http.NewRequest("POST", "/", nil)
	testapp.Must(t, err)
	grant, err := a.LoginToken(r, store.Identity{ID: "alice"}, store.Method{Name: store.MethodPassword})
	testapp.Must(t, err)

	if _, err := signer.Sign(grant.Session); err == nil {
		t.Error("a pending session was signed")
	}
}

func TestTheAPIHidesThePendingUser(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))

	res := a.APIPassword("", "alice", "right").Want(200, `"aal1"`)
	wantNot(t, res.Body, "alice", `"identity"`, "sessiongate")

	res = a.APICode("", "ok", res.TokenLine()).Want(200, `"aal2"`, "alice")
	a.Do("GET /aal2", res.TokenLine()).Want(200, "alice")
}

func TestWhichLoginsArePending(t *testing.T) {
	st := memstore.New()
	before := testapp.New(t, config{Store: st}).CookieUser("alice")

	calls := 0
	a, _ := start(t, withSecondFactor(config{Store: st, AvailableAAL: func(ctx context.Context, id store.Identity) (store.AAL, error) {
		calls++
		if id.ID == "broken" {
			return store.AAL1, errors.New("the database is down")
		}
		return testapp.AvailableAAL(ctx, id)
	}}))

	for query, wantPending := range map[string]bool{
		"id=alice":                           true,
		"id=alice&method=oidc":               true,
		"id=alice&method=passkey&level=aal2": false,
		"id=single":                          false,
	} {
		calls = 0
		user := a.Do("POST /login?" + query).User()
		if user.Pending != wantPending || calls != 1 {
			t.Errorf("%s: pending is %v after %d calls of AvailableAAL", query, user.Pending, calls)
		}
	}

	a.Do("POST /login?id=broken").Want(503).WantHeader("Set-Cookie", "")
	a.Do("GET /active", a.Reauth(before, "password").Auth).Want(200, "alice")
}

func TestCompletingALoginGivesItsLifetimeAndOffersBinding(t *testing.T) {
	cfg := withSecondFactor(config{
		DeviceBindingPath: testapp.DevicePath,
		Lifetime: func(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
			if r.PostFormValue("remember") != "" {
				usual.Lifespan = 30 * 24 * time.Hour
			}
			return usual
		},
	})

	inBubble(t, cfg, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		res := a.Do("POST "+page+" method=password&identifier=alice&password=right&remember=on", testapp.Form).Want(303)
		res.WantHeader("Secure-Session-Registration", "")
		cookies := a.OpenForm("", res.Keep(""))

		time.Sleep(time.Minute)
		for range 2 { // a double click
			if a.SendCode("", "ok", cookies).Want(303).Header.Get("Secure-Session-Registration") == "" {
				t.Error("the completed login was not invited to bind its device")
			}
		}

		session := wantAlicesSessions(t, a, 1)[0]
		if left := time.Until(session.ExpiresAt); left != 30*24*time.Hour {
			t.Errorf("the session has %v left", left)
		}
	})
}

func TestSecondFactorWithinNeedsItsCallbacks(t *testing.T) {
	_, err := middleware.New(config{Store: memstore.New(), Secrets: []string{testapp.Secret}, SecondFactorWithin: time.Minute})
	if err == nil || !strings.Contains(err.Error(), "AvailableAAL") {
		t.Errorf("without AvailableAAL, the error is %v", err)
	}

	opts := new(testapp.Directory).Options()
	opts.Account = nil
	_, err = login.New(testapp.New(t, withSecondFactor(config{})).Manager, opts)
	if err == nil || !strings.Contains(err.Error(), "Options.Account") {
		t.Errorf("without Account, the error is %v", err)
	}
}

func TestAStuckCallbackHoldsNoRequestForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := testapp.NewInBubble(t, withSecondFactor(config{AvailableAAL: func(ctx context.Context, id store.Identity) (store.AAL, error) {
			if id.ID == "stuck" {
				<-ctx.Done()
			}
			return store.AAL2, ctx.Err()
		}}))

		opts := new(testapp.Directory).Options()
		opts.Account = func(ctx context.Context, _ store.Identity) (login.Account, error) {
			<-ctx.Done()
			return login.Account{}, ctx.Err()
		}
		a.WithLogin(opts)
		alice := a.CookieUser("alice")

		for name, send := range map[string]func() testapp.Response{
			"the prompt":   func() testapp.Response { return a.Do("GET "+page, alice.Auth) },
			"a code":       func() testapp.Response { return a.SendCode("", "ok", alice.Auth) },
			"AvailableAAL": func() testapp.Response { return a.SendPassword("", "stuck", "right") },
		} {
			began := time.Now()
			send().Want(503)
			if took := time.Since(began); took != 30*time.Second {
				t.Errorf("%s took %v", name, took)
			}
		}
	})
}

func TestAskingForAAL2WithoutASessionIsRefused(t *testing.T) {
	a, users := start(t, config{})
	dead := a.TokenUser("alice")
	a.Do("POST /logout", dead.Auth).Want(200)

	for _, headers := range [][]string{nil, {dead.Auth}} {
		a.APIPassword(stepUp, "alice", "right", headers...).Want(401, `"session_aal1_required"`)
		a.Do("GET "+testapp.LoginAPI+stepUp, headers...).Want(401, `"session_aal1_required"`)
	}
	wantChecks(t, users, 0)
	wantAlicesSessions(t, a, 0)
}
