package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const trustFor = 30 * 24 * time.Hour

func withTrust(t *testing.T, cfg middleware.Config, test func(*testing.T, *testapp.App)) {
	synctest.Test(t, func(t *testing.T) {
		cfg.TrustBrowserFor = trustFor
		test(t, testapp.NewInBubble(t, cfg))
	})
}

func wantLevel(t *testing.T, a *testapp.App, name, cookies string, want store.AAL) {
	t.Helper()
	if got := a.LevelAfterPassword(name, cookies); got != want {
		t.Errorf("the password of %s gives %v, want %v", name, got, want)
	}
}

func TestATrustedBrowserSkipsTheSecondFactor(t *testing.T) {
	var events []string
	var asked int
	cfg := middleware.Config{
		SecondFactorWithin: time.Minute,
		AvailableAAL: func(context.Context, store.Identity) (store.AAL, error) {
			asked++
			return store.AAL3, nil
		},
		OnEvent: func(_ context.Context, e middleware.Event) {
			events = append(events, fmt.Sprint(e.Kind, " ", e.Method, " ", e.AAL))
		},
	}

	withTrust(t, cfg, func(t *testing.T, a *testapp.App) {
		browser := a.Reauth(a.CookieUser("alice"), "webauthn&level=aal3").Auth
		factorAt := time.Now()
		time.Sleep(4 * time.Minute)

		res := a.Do("POST /trust", browser).Want(200).WantHeader("Cache-Control", "no-store")
		if c := res.Cookie(); !strings.HasPrefix(c.Name, "__Host-sg-trust-") || !c.HttpOnly || c.MaxAge != int((trustFor-4*time.Minute).Seconds()) {
			t.Errorf("the cookie is %v", c)
		}
		browser = res.Keep(browser)
		browser = a.Do("POST /logout", browser).Keep(browser)

		time.Sleep(time.Hour)
		events, asked = nil, 0
		alice := a.CookieUser("alice", browser)
		if got := fmt.Sprint(events, asked, alice.Pending); got != "[login password aal2] 1 false" {
			t.Errorf("the events, the calls of AvailableAAL and Pending are %s", got)
		}

		// The list of sessions shows that the factor was skipped.
		listed, err := a.Sessions(t.Context(), "alice")
		testapp.Must(t, err)
		methods := listed[0].Methods
		want := store.Method{Name: "webauthn", AAL: store.AAL2, CompletedAt: factorAt.UTC(), Extra: `{"trusted_browser":true}`}
		if len(methods) != 2 || methods[0] != want || methods[1].Name != "password" {
			t.Errorf("the methods are %+v", methods)
		}

		a.Do("GET /aal2", alice.Auth).Want(200)
		a.Do("GET /aal3", alice.Auth).Want(403)
		a.Do("GET /strict", alice.Auth).Want(403, "session_refresh_required")
		a.Do("GET /strict", a.Reauth(alice, "totp").Auth).Want(200)

		// Trust is for one user, in one browser, with a cookie session.
		wantLevel(t, a, "bob", browser, store.AAL1)
		wantLevel(t, a, "alice", "Cookie: ", store.AAL1)
		if !a.Do("POST /token?id=alice", browser).User().Pending {
			t.Error("LoginToken used the trust")
		}

		// Using it has not renewed it.
		time.Sleep(time.Until(factorAt.Add(trustFor - time.Second)))
		wantLevel(t, a, "alice", browser, store.AAL2)
		time.Sleep(time.Second)
		wantLevel(t, a, "alice", browser, store.AAL1)
	})
}

func TestWhoMayTrustABrowser(t *testing.T) {
	withTrust(t, middleware.Config{}, func(_ *testing.T, a *testapp.App) {
		refused := func(status int, id string, headers ...string) {
			t.Helper()
			a.Do("POST /trust", headers...).Want(status, id).WantHeader("Set-Cookie", "")
		}

		refused(401, "session_inactive")
		refused(403, "session_aal2_required", a.CookieUser("alice").Auth)
		refused(403, "session_aal2_required", a.Do("POST /login?id=alice&method=totp").Keep(""))
		refused(401, "session_inactive", a.Reauth(a.TokenUser("alice"), "totp").Auth)

		alice := a.Reauth(a.CookieUser("alice"), "totp")
		refused(403, "security_csrf_violation", alice.Auth, testapp.CrossSite)

		// A skipped factor earns no trust, even while its time is recent.
		trusted := a.TrustedBrowser("alice", "")
		refused(403, "session_refresh_required", a.CookieUser("alice", trusted).Auth)

		time.Sleep(5 * time.Minute)
		refused(403, "session_refresh_required", alice.Auth)
		refused(403, "session_refresh_required", a.Reauth(alice, "password").Auth)
	})
}

func TestTrustBrowserFollowsReauthenticateInOneRequest(t *testing.T) {
	withTrust(t, middleware.Config{}, func(t *testing.T, a *testapp.App) {
		a.Mux.HandleFunc("/both", func(w http.ResponseWriter, r *http.Request) {
			_, err := a.Reauthenticate(w, r, "alice", store.Method{Name: "totp"})
			if err := errors.Join(err, a.TrustBrowser(w, r)); err != nil {
				t.Error(err)
			}
		})
		wantLevel(t, a, "alice", a.Do("POST /both", a.CookieUser("alice").Auth).Keep(""), store.AAL2)
	})
}

func TestWhatTrustDoesNotRaise(t *testing.T) {
	available := store.AAL2
	cfg := middleware.Config{AvailableAAL: func(context.Context, store.Identity) (store.AAL, error) { return available, nil }}

	withTrust(t, cfg, func(t *testing.T, a *testapp.App) {
		trustWith := func(factor string) string {
			return a.Do("POST /trust", a.Reauth(a.CookieUser("alice"), factor).Auth).Want(200).Keep("")
		}
		wantMethods := func(user testapp.User, level store.AAL, count int) {
			t.Helper()
			if user.Session.AAL != level || len(user.Session.Methods) != count {
				t.Errorf("the session is at %v with %+v", user.Session.AAL, user.Session.Methods)
			}
		}

		// A session that exists stays as it is.
		existing := a.CookieUser("alice")
		existing.Auth = testapp.Cookies(existing, testapp.User{Auth: trustWith("totp")})
		wantMethods(a.Reauth(existing, "password"), store.AAL1, 2)

		// One mailbox is not two factors, and a skipped passkey is no first factor.
		wantMethods(a.Do("POST /login?id=alice&method=code", trustWith("code&level=aal2")).User(), store.AAL1, 1)
		wantMethods(a.Do("POST /login?id=alice&method=webauthn&level=aal3", trustWith("passkey&level=aal2")).User(), store.AAL1, 1)

		// The application has removed the factor, and has forgotten to call RevokeAll.
		trusted := trustWith("totp")
		available = store.AAL1
		wantLevel(t, a, "alice", trusted, store.AAL1)
	})
}

func TestTenUsersCanTrustOneBrowser(t *testing.T) {
	withTrust(t, middleware.Config{}, func(t *testing.T, a *testapp.App) {
		name := func(i int) string { return fmt.Sprint(strings.Repeat("long", 100), i) }

		var browser string
		for _, i := range []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 0, 10} {
			browser = a.TrustedBrowser(name(i), browser)
		}
		if len(browser) > 2000 {
			t.Errorf("the cookies take %d bytes", len(browser))
		}

		_, err := a.RevokeAll(t.Context(), name(5))
		testapp.Must(t, err)

		for i := range 11 {
			want := store.AAL2
			if i == 1 || i == 5 {
				want = store.AAL1
			}
			wantLevel(t, a, name(i), browser, want)
		}
	})
}

func TestTrustUnderOtherSettings(t *testing.T) {
	const newSecret = "a-new-secret-of-more-than-32-bytes"
	shared := memstore.New()

	withTrust(t, middleware.Config{Store: shared}, func(t *testing.T, a *testapp.App) {
		with := func(lifetime time.Duration, secrets ...string) *testapp.App {
			return testapp.NewInBubble(t, middleware.Config{Store: shared, TrustBrowserFor: lifetime, Secrets: secrets})
		}

		browser := a.TrustedBrowser("bob", a.TrustedBrowser("alice", ""))
		time.Sleep(24 * time.Hour)
		wantLevel(t, with(0), "alice", browser, store.AAL1)
		wantLevel(t, with(time.Hour), "alice", browser, store.AAL1)
		wantLevel(t, with(trustFor, newSecret), "alice", browser, store.AAL1)

		// One sign-in during a rotation carries every user's trust over to the new secret, and renews none.
		browser = with(trustFor, newSecret, testapp.Secret).Do("POST /login?id=alice", browser).Keep(browser)
		rotated := with(2*trustFor, newSecret)
		wantLevel(t, rotated, "bob", browser, store.AAL2)

		rotated.TrustedBrowser("bob", "")
		time.Sleep(trustFor - 24*time.Hour)
		wantLevel(t, rotated, "bob", browser, store.AAL1)
	})
}

// keepsValues is a store that can be made to refuse every write of a value, even a deletion.
type keepsValues struct {
	store.ValueStore
	refuses bool
}

func (s *keepsValues) WriteValue(ctx context.Context, c store.ValueChange) error {
	if s.refuses {
		return errors.New("refused")
	}
	return s.ValueStore.WriteValue(ctx, c)
}

func TestARevokeThatCannotEndTrustSaysSo(t *testing.T) {
	st := &keepsValues{ValueStore: memstore.New()}

	withTrust(t, middleware.Config{Store: st}, func(t *testing.T, a *testapp.App) {
		browser := a.TrustedBrowser("alice", "")
		alice := a.CookieUser("alice")

		st.refuses = true
		a.Do("POST /trust", browser).Want(503).WantHeader("Set-Cookie", "")
		testapp.WantError(t, a.Revoke(t.Context(), alice.ID), middleware.ErrStoreUnavailable)
		a.Do("GET /active", alice.Auth).Want(401)

		st.refuses = false
		testapp.Must(t, a.Revoke(t.Context(), alice.ID))
		wantLevel(t, a, "alice", browser, store.AAL1)
	})
}

func TestTrustNeedsItsSettings(t *testing.T) {
	for _, cfg := range []middleware.Config{
		{Store: memstore.New(), TrustBrowserFor: -time.Hour},
		{Store: &testapp.Spy{Store: memstore.New()}, TrustBrowserFor: time.Hour},
	} {
		cfg.Secrets = []string{testapp.Secret}
		if _, err := middleware.New(cfg); err == nil || !strings.Contains(err.Error(), "Config.TrustBrowserFor") {
			t.Errorf("error %v", err)
		}
	}

	a := testapp.New(t, middleware.Config{})
	a.Do("POST /trust", a.Reauth(a.CookieUser("alice"), "totp").Auth).Want(400, "needs Config.TrustBrowserFor")
}

func TestTrustOfVersion1Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := middleware.Config{TrustBrowserFor: trustFor}
		a, saved := testapp.FromFixtureWith(t, "middleware/testdata/format-v1-trust.json", cfg, func(a *testapp.App) map[string]string {
			browser := a.TrustedBrowser("bob", a.TrustedBrowser("alice", ""))
			return map[string]string{"browser": browser, "skipped": a.CookieUser("alice", browser).Auth}
		})

		wantLevel(t, a, "alice", saved["browser"], store.AAL2)
		wantLevel(t, a, "bob", saved["browser"], store.AAL2)

		a.Do("GET /aal2", saved["skipped"]).Want(200)
		a.Do("POST /trust", saved["skipped"]).Want(403, "session_refresh_required")
	})
}
