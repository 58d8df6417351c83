package middleware_test

import (
	"encoding/json"
	"flag"
	"testing"
	"testing/synctest"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

var newFixture = flag.String("new-fixture", "", "write today's short-lived cookies and device binding to this file, which must not exist")

// boundFixture is a bound session that has lost the response to its step-up, so the browser needs
// its old session cookie, its prompt and its proof. It also holds a flash. All was made at the
// instant at which testing/synctest's clock starts, and so has not expired there.
type boundFixture struct {
	Secret, Cookies                     string
	Identifier, SpentProof, UnusedProof string
	Record                              store.Record
}

func newBoundFixture(t *testing.T) boundFixture {
	st, device := memstore.New(), testapp.NewDevice(t)
	a := testapp.NewInBubble(t, config{Store: st, DeviceBindingPath: testapp.DevicePath}).WithDevices().WithValues()
	u := a.BoundUser("alice", device)
	f := boundFixture{Secret: testapp.Secret, Cookies: u.Auth, Identifier: device.Identifier}
	f.SpentProof, f.UnusedProof = device.Answer(a.AskRefresh(device, "")), device.Answer(a.AskRefresh(device, ""))
	a.AskRefresh(device, f.SpentProof).Want(200)
	for _, request := range []string{"GET /expect", "POST /flash?text=Saved"} {
		f.Cookies = a.Do(request, f.Cookies).Want(200).Keep(f.Cookies)
	}
	a.Do("POST /reauth?id=alice&method=totp", f.Cookies).Want(200)
	record, err := st.Find(t.Context(), store.Query{ID: u.ID})
	must(t, err)
	f.Record = *record
	return f
}

// Run with -new-fixture if any of them gets a new format.
func TestBindingsAndShortCookiesOfFormatVersion1Open(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if *newFixture != "" {
			testapp.WriteFixture(t, *newFixture, newBoundFixture(t))
			return
		}
		var f boundFixture
		must(t, json.Unmarshal([]byte(testkit.ReadFile(t, "middleware/testdata/format-v1-binding.json")), &f))
		st := memstore.New()
		_, err := st.Apply(t.Context(), store.Change{Owner: f.Record.Token.Owner, Add: &f.Record})
		must(t, err)
		a := testapp.NewInBubble(t, config{Store: st, Secrets: []string{f.Secret}}).WithDevices().WithValues()

		a.Do("GET /flashes", f.Cookies).Want(200, "Saved")
		withoutProof, _ := sessionCookie(a.Do("GET /aal2", f.Cookies, testapp.Navigation).Want(200, "alice").Keep(""))
		a.Do("GET /aal2", withoutProof).Want(401)
		device := &testapp.Device{Identifier: f.Identifier}
		a.AskRefresh(device, f.SpentProof).Want(403)
		a.Do("GET /aal2", a.AskRefresh(device, f.UnusedProof).Want(200).Keep(withoutProof)).Want(200, "alice")
	})
}

func TestVisitorsOfFormatVersion1Open(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, cookies := testapp.FromFixture(t, "middleware/testdata/format-v1-visitors.json", func(a *testapp.App) map[string]string {
			dead := a.WithValues().CookieUser("gone").Auth
			a.Do("POST /logout", dead).Want(200)
			signedIn := a.Do("POST /set early").Keep("")
			a.CookieUser("alice", signedIn)
			return map[string]string{"beside a dead cookie": a.Do("POST /set kept", dead).Keep(dead), "signed in": signedIn}
		})
		a.WithValues().WantValue(cookies["beside a dead cookie"], "kept")
		a.Do("POST /set late", cookies["signed in"]).Want(401)
	})
}
