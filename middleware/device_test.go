package middleware_test

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const (
	offerHeader = "Secure-Session-Registration"
	skipped     = `Secure-Session-Skipped: server_error;session_identifier="s"`
)

// withBinding runs a test in a bubble, on an application that binds devices.
func withBinding(t *testing.T, cfg config, test func(*testing.T, *testapp.App, *testapp.Device)) {
	synctest.Test(t, func(t *testing.T) {
		cfg.DeviceBindingPath = testapp.DevicePath
		test(t, testapp.NewInBubble(t, cfg).WithDevices(), testapp.NewDevice(t))
	})
}

// sessionCookie returns the first cookie of a Cookie header line, and the rest.
func sessionCookie(auth string) (session, rest string) {
	session, rest, _ = strings.Cut(auth, "; ")
	return session, "; " + rest
}

func TestOnlyACookieLoginOffersBinding(t *testing.T) {
	testapp.New(t, config{}).Do("POST /login?id=alice").WantHeader(offerHeader, "").Cookie()
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, _ *testapp.Device) {
		a.Do("POST /token?id=alice").Want(200).WantHeader(offerHeader, "").WantHeader("Set-Cookie", "")
		a.Do("POST /login?id=alice", testapp.CrossSite).Want(403).WantHeader(offerHeader, "").WantHeader("Set-Cookie", "")
		u := a.CookieUser("alice")
		time.Sleep(time.Hour) // this browser ignores the offer
		a.Do("POST /reauth?id=alice", u.Auth).Want(200).WantHeader(offerHeader, "").Cookie()

		w, r := httptest.NewRecorder(), httptest.NewRequest("POST", "/", nil)
		for range 2 {
			_, err := a.Login(w, r, store.Identity{ID: "alice"}, password)
			must(t, err)
		}
		if len(w.Header()[offerHeader]) != 1 || len(w.Header()["Set-Cookie"]) != 2 {
			t.Errorf("after two logins: %v", w.Header())
		}
		if must(t, a.Logout(w, r)); w.Header().Get(offerHeader) != "" || len(w.Header()["Set-Cookie"]) != 1 {
			t.Errorf("after a logout: %v", w.Header())
		}
	})
}

func TestTheOfferNamesThePathThatBrowsersSee(t *testing.T) {
	for _, path := range []string{"/device", "/app/device"} {
		a := testapp.New(t, config{BaseURL: "https://example.org/app", DeviceBindingPath: path}).WithDevices()
		login := a.Do("POST /login?id=alice")
		if offer := login.Header.Get(offerHeader); !strings.Contains(offer, `path="/app/device"`) {
			t.Errorf("%s: the offer is %s", path, offer)
		}
		a.Register(testapp.NewDevice(t).Accept(login.Header)).Want(200, `"refresh_url":"/app/device"`)
	}
}

func TestTheProofCookieMatchesItsInstructions(t *testing.T) {
	for sameSite, attribute := range map[http.SameSite]string{0: "; SameSite=Lax", http.SameSiteNoneMode: "; SameSite=None", http.SameSiteDefaultMode: ""} {
		withBinding(t, config{CookieSameSite: sameSite, CookiePath: "/app", TransientCookie: true}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
			login := a.Do("POST /login?id=alice")
			res := a.Register(device.Accept(login.Header)).WantHeader("Cache-Control", "no-store")
			c := res.Cookie()
			res.WantHeader("Set-Cookie", c.Name+"="+c.Value+"; Path=/; Max-Age=570; HttpOnly; Secure"+attribute)
			res.Want(200, `"name":"`+c.Name+`"`, `"attributes":"Path=/; HttpOnly; Secure`+attribute+`"`, `"allowed_refresh_initiators":["*"]`)
			a.Do("GET /active", login.Keep("")).Want(200) // with the proof that came before the registration
			if !strings.HasPrefix(c.Name, "__Host-") || strings.Contains(a.CookieUser("alice").Auth, c.Name) {
				t.Errorf("the name %s can be planted, or is not the session's own", c.Name)
			}
		})
	}
}

func TestAProofCountsOnlyForItsOwnSessionsCookie(t *testing.T) {
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		thiefsDevice := testapp.NewDevice(t)
		u, thief := a.BoundUser("alice", device), a.BoundUser("alice", thiefsDevice)
		session, proof := sessionCookie(u.Auth)
		_, thiefsProof := sessionCookie(thief.Auth)
		name, _, _ := strings.Cut(proof, "=")
		_, thiefsValue, _ := strings.Cut(thiefsProof, "=")
		for _, cookies := range []string{"", thiefsProof, name + "=" + thiefsValue, proof[:len(proof)-2]} {
			a.Do("GET /active", session+cookies).Want(401)
		}
		a.Do("GET /active", session+thiefsProof+name+"=junk"+proof).Want(200)
		a.AskRefresh(device, thiefsDevice.Answer(a.AskRefresh(thiefsDevice, ""))).Want(403)
		otherChallenge := a.AskRefresh(thiefsDevice, "")
		sameKey := *device
		sameKey.Identifier = thiefsDevice.Identifier
		a.AskRefresh(device, sameKey.Answer(otherChallenge)).Want(403)

		// Whoever has the secret can take the token out of the cookie.
		codec, err := cookie.NewCodec("ory_kratos_session", []string{testapp.Secret})
		must(t, err)
		token := codec.Token(strings.TrimPrefix(session, "Cookie: ory_kratos_session="))
		a.Do("GET /active", "X-Session-Token: "+token, u.Auth, skipped).Want(401)
		a.Do("GET /active", "Authorization: Bearer "+token, "Cookie: a=b"+proof).Want(401)
		_, err = a.CheckToken(t.Context(), token, policy{})
		testapp.WantError(t, err, middleware.ErrNoDeviceProof)
	})
}

func TestOffersAndChallengesLastAMinute(t *testing.T) {
	withBinding(t, config{}, func(_ *testing.T, a *testapp.App, device *testapp.Device) {
		late, timely := a.Do("POST /login?id=alice"), a.Do("POST /login?id=alice")
		stepped := a.Do("POST /reauth?id=alice&method=totp", timely.Keep("")).Keep(timely.Keep("")) // before the key arrives
		time.Sleep(time.Minute - time.Millisecond)
		device.Identifier = testapp.Decode[testapp.Instructions](a.Register(device.Accept(timely.Header)).Want(200)).Identifier
		a.Do("GET /aal2", stepped).Want(200)
		first, second := device.Answer(a.AskRefresh(device, "")), device.Answer(a.AskRefresh(device, ""))
		time.Sleep(time.Millisecond)
		a.Do("POST "+testapp.DevicePath, "Secure-Session-Response: "+device.Accept(late.Header), late.Keep("")).Want(401).WantHeader("Set-Cookie", "")

		time.Sleep(time.Minute - 2*time.Millisecond)
		a.AskRefresh(device, first).Want(200)
		time.Sleep(time.Millisecond)
		a.AskRefresh(device, device.Answer(a.AskRefresh(device, second))).Want(200) // a new challenge, and no reason to give up
	})
}

// lossy is a store whose writes can land and still report an error.
type lossy struct {
	store.Store
	losesReplies, losesWrites atomic.Bool
}

func (l *lossy) Apply(ctx context.Context, c store.Change) (result store.Result, err error) {
	if !l.losesWrites.Load() {
		result, err = l.Store.Apply(ctx, c)
	}
	if l.losesReplies.Load() || l.losesWrites.Load() {
		err = errors.New("timed out")
	}
	return result, err
}

func TestABrowserKeepsItsKeyIfTheSessionHasIt(t *testing.T) {
	st := &lossy{Store: memstore.New()}
	withBinding(t, config{Store: st}, func(_ *testing.T, a *testapp.App, device *testapp.Device) {
		login := a.Do("POST /login?id=alice")
		registration := device.Accept(login.Header)
		st.losesWrites.Store(true)
		a.Register(registration).Want(503)
		st.losesWrites.Store(false)
		st.losesReplies.Store(true)
		device.Identifier = testapp.Decode[testapp.Instructions](a.Register(registration).Want(200)).Identifier
		a.Refresh(device).Want(503).WantHeader("Set-Cookie", "")
		st.losesReplies.Store(false)
		a.Register(registration).Want(200, device.Identifier).WantHeader("Set-Cookie", "") // sent twice, or replayed
		a.Do("GET /active", a.Refresh(device).Keep(login.Keep(""))).Want(200)
	})
}

func TestAnOwnerWithoutAProof(t *testing.T) {
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		a.Mux.Handle("/", oryapi.Public(a.Manager, oryapi.Options{}))
		u := a.BoundUser("alice", device)
		logout := testapp.Decode[map[string]string](a.Do("GET /self-service/logout/browser", u.Auth))["logout_token"]
		a.Do("GET /active", u.Auth, skipped).Want(200)
		session, _ := sessionCookie(u.Auth)

		for _, path := range []string{"/active", "/intent", "/sessions/whoami"} {
			a.Do("GET "+path, session, skipped, testapp.Navigation).Want(503).WantHeader("Location", "").WantHeader("Retry-After", "1")
		}
		a.Do("GET /active", session, skipped).Want(503, "session_device_unconfirmed")
		a.Do("GET /active", session, testapp.Navigation).Want(303).WantHeader("Set-Cookie", "")
		if intent := testapp.Decode[middleware.Intent](a.Do("GET /intent?aal=aal2", session)); intent.Ask != store.AAL1 || intent.Session != nil {
			t.Errorf("a browser that has lost its key is asked for %+v", intent)
		}

		a.Do("GET /self-service/logout?token=wrong", session, testapp.Navigation).Want(403)
		a.Do("GET /active", u.Auth).Want(200)
		a.Do("GET /self-service/logout?token="+logout, session, skipped, testapp.Navigation).Want(303)
		a.Do("GET /active", u.Auth).Want(401)
	})
}

func TestALoginPageCanStartOverWithoutAProof(t *testing.T) {
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		state := middleware.NewValue[string](a.WithValues().Manager, "v")
		a.Mux.HandleFunc("/begin", func(w http.ResponseWriter, r *http.Request) {
			testapp.WantError(t, state.Set(w, r, "state"), middleware.ErrNoDeviceProof)
			testapp.WantError(t, errors.Join(a.Logout(w, r), state.Set(w, r, "state")), nil)
		})
		session, _ := sessionCookie(a.BoundUser("alice", device).Auth)
		a.WantValue(a.Do("GET /begin", session).Keep(session), "state")
	})
}

func TestLoginAndLogoutRemoveOnlyTheirOwnProofs(t *testing.T) {
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		neighbour := testapp.NewInBubble(t, config{CookieName: "other", DeviceBindingPath: "/other"}).CookieUser("bob").Auth
		held := a.BoundUser("alice", device).Auth + "; " + strings.TrimPrefix(neighbour, "Cookie: ")
		if held = a.Do("POST /login?id=alice", held).Keep(held); strings.Count(held, "sg-proof") != 2 {
			t.Errorf("after a second login the browser holds %s", held)
		}
		a.AskRefresh(device, "").Want(200, `"continue":false`)
		if held = a.Do("POST /logout", held).Keep(held); held != neighbour {
			t.Errorf("after a logout the browser holds %s", held)
		}
	})
}

func TestALoginEndsTheSessionWhoseCookieTheBrowserDropped(t *testing.T) {
	st := memstore.New()
	withBinding(t, config{Store: st}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		neighbour := testapp.NewInBubble(t, config{Store: st, CookiePath: "/other", DeviceBindingPath: "/other/device"})
		elsewhere, other := a.CookieUser("alice"), neighbour.CookieUser("alice")
		_, proof := sessionCookie(a.BoundUser("alice", device).Auth)
		_, othersProof := sessionCookie(other.Auth)
		a.CookieUser("bob", "Cookie: __Host-sg-proof-"+strings.ReplaceAll(elsewhere.ID.String(), "-", "")+"=forged"+proof+othersProof)
		a.AskRefresh(device, "").Want(200, `"continue":false`)
		a.Do("GET /active", elsewhere.Auth).Want(200)
		neighbour.Do("GET /active", other.Auth).Want(200)
	})
}

func TestALostResponseNeedsTheProofToo(t *testing.T) {
	withBinding(t, config{}, func(_ *testing.T, a *testapp.App, device *testapp.Device) {
		held := a.BoundUser("alice", device).Auth
		time.Sleep(9 * time.Minute)
		held = a.Do("GET /expect", held).Keep(held)
		a.Do("POST /reauth?id=alice&method=totp", held).Want(200)
		a.Do("GET /aal2", held).Want(200)
		time.Sleep(time.Minute)
		a.Do("GET /aal2", held, testapp.Navigation).Want(303).WantHeader("Set-Cookie", "")
		refreshed := a.Refresh(device, held)
		refreshed.Cookie() // the proof, and never the session's
		a.Do("GET /aal2", refreshed.Keep(held)).Want(200)
	})
}

func TestNeitherRefreshesNorCopiesAreActivity(t *testing.T) {
	withBinding(t, config{IdleTimeout: 20 * time.Minute}, func(_ *testing.T, a *testapp.App, device *testapp.Device) {
		held := a.BoundUser("alice", device).Auth
		stolen := held
		for range 2 {
			time.Sleep(8 * time.Minute)
			held = a.Refresh(device, held).Want(200).Keep(held)
		}
		a.Do("GET /public", stolen).Want(200, "anonymous")
		time.Sleep(4 * time.Minute)
		a.Do("GET /active", held).Want(401)
		a.AskRefresh(device, "").Want(200, `"continue":false`)
	})
}

func TestABindingOutlastsTheSecrets(t *testing.T) {
	st, next := memstore.New(), strings.Repeat("n", 32)
	withBinding(t, config{Store: st}, func(t *testing.T, old *testapp.App, device *testapp.Device) {
		both := testapp.NewInBubble(t, config{Store: st, Secrets: []string{next, testapp.Secret}})
		latest := testapp.NewInBubble(t, config{Store: st, Secrets: []string{next}}).WithDevices()
		held := old.BoundUser("alice", device).Auth
		time.Sleep(5 * time.Minute)
		held = both.Do("GET /active", held, testapp.Navigation).Want(200).Keep(held)
		latest.Do("GET /active", held).Want(200)
		time.Sleep(5 * time.Minute)
		latest.Do("GET /active", held).Want(401) // the re-issued proof was not prolonged
		latest.Do("GET /active", latest.Refresh(device).Keep(held)).Want(200)
	})
}

// annotating is a store that keeps a member of its own ahead of the reserved one.
type annotating struct{ store.Store }

func (a annotating) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	record, err := a.Store.Find(ctx, q)
	if err != nil {
		return nil, err
	}
	annotated, members := *record, map[string]json.RawMessage{}
	_ = json.Unmarshal([]byte(record.Session.Extra), &members) // it may be empty
	members["region"] = json.RawMessage(`"north"`)
	text, err := json.MarshalIndent(members, "", " ")
	annotated.Session.Extra = store.Extra(text)
	return &annotated, err
}

func TestABindingSharesExtraWithOtherMembers(t *testing.T) {
	withBinding(t, config{Store: annotating{memstore.New()}}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		a.Mux.Handle("/", oryapi.Public(a.Manager, oryapi.Options{}))
		session, _ := sessionCookie(a.BoundUser("alice", device).Auth)
		a.Do("GET /active", session).Want(401)
		if body := a.Do("GET /sessions/whoami", a.Refresh(device).Keep(session)).Want(200, `"region":"north"`).Body; strings.Contains(body, "sessiongate") {
			t.Errorf("whoami shows %s", body)
		}
	})
}

func TestAnImportedCopyIsNotBound(t *testing.T) {
	withBinding(t, config{}, func(t *testing.T, a *testapp.App, device *testapp.Device) {
		a.BoundUser("alice", device)
		sessions, err := a.Sessions(t.Context(), "alice")
		must(t, err)
		for _, extra := range []store.Extra{sessions[0].Extra, `{"a":1,"sessiongate":"1,0,0,,key,"}`} {
			elsewhere, s := testapp.NewInBubble(t, config{}), *sessions[0]
			s.Extra = extra
			must(t, elsewhere.Import(t.Context(), "a-token-from-elsewhere", &s))
			ctx, err := elsewhere.CheckToken(t.Context(), "a-token-from-elsewhere", policy{})
			must(t, err)
			if imported, _ := middleware.SessionFrom(ctx); imported.DeviceBound() {
				t.Errorf("%s was imported", extra)
			}
		}
	})
}
