package dbsc_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func newApp(t *testing.T) (*testapp.App, *testapp.Spy) {
	st := &testapp.Spy{Store: memstore.New()}
	return testapp.New(t, middleware.Config{Store: st, DeviceBindingPath: testapp.DevicePath}).WithDevices(), st
}

func TestBothAlgorithmsAndBothSpellings(t *testing.T) {
	a, _ := newApp(t)
	for _, device := range []*testapp.Device{testapp.NewDevice(t), testapp.NewRSADevice(t, 2048)} {
		for _, end := range []string{`"`, `";later=1`} {
			quote := func(text string) string { return `"` + text + end }
			registered := a.Register(quote(device.Accept(a.Do("POST /login?id=alice").Header))).Want(200)
			device.Identifier = testapp.Decode[testapp.Instructions](registered).Identifier
			id := "Sec-Secure-Session-Id: " + quote(device.Identifier)
			answer := device.Answer(a.Do("POST "+testapp.DevicePath, id))
			a.Do("POST "+testapp.DevicePath, id, "Secure-Session-Response: "+quote(answer), testapp.CrossSite).Want(200).Cookie()
		}

		mislabelled := *device
		mislabelled.Alg = map[string]string{"ES256": "RS256", "RS256": "ES256"}[device.Alg]
		a.Refresh(&mislabelled).Want(403)
		mislabelled.Alg = "none"
		answer := mislabelled.Answer(a.AskRefresh(device, ""))
		a.AskRefresh(device, answer[:strings.LastIndex(answer, ".")+1]).Want(400, "alg").WantHeader("Set-Cookie", "")
	}
}

func TestBadRegistrationsNameTheirFaultAndBindNothing(t *testing.T) {
	a, st := newApp(t)
	login := a.Do("POST /login?id=alice").Header
	ec, rsa, weak := testapp.NewDevice(t), testapp.NewRSADevice(t, 2048), testapp.NewRSADevice(t, 1024)
	with := func(d *testapp.Device, alg string, members ...string) string {
		spoilt := *d
		spoilt.Alg, spoilt.JWK = alg, maps.Clone(d.JWK)
		for i := 0; i < len(members); i += 2 {
			spoilt.JWK[members[i]] = members[i+1]
		}
		return spoilt.Accept(login)
	}
	modulus := func(first byte, more int) string {
		return testapp.Base64(append([]byte{first}, bytes.Repeat([]byte{0xff}, more)...))
	}
	good := ec.Accept(login)
	parts := strings.Split(good, ".")
	jwk, err := json.Marshal(ec.JWK)
	testapp.Must(t, err)
	withHeader := func(header string) string { return testapp.Base64([]byte(header)) + "." + parts[1] + "." + parts[2] }
	const size, fit = "2,048 to 4,096", "does not fit"

	st.Finds.Store(0)
	for _, c := range []struct{ jwt, fault string }{
		{with(ec, "none"), "neither ES256 nor RS256"},
		{with(ec, "HS256"), "neither ES256 nor RS256"},
		{with(ec, "es256"), "neither ES256 nor RS256"},
		{with(ec, "RS256"), fit},
		{with(rsa, "ES256"), fit},
		{with(ec, "ES256", "crv", "P-384"), fit},
		{with(ec, "ES256", "alg", "ES384"), "another alg"},
		{with(ec, "ES256", "d", "AQ"), "private"},
		{with(ec, "ES256", "y", ec.JWK["x"]), "not a point"},
		{with(ec, "ES256", "x", ""), "not a point"},
		{with(weak, "RS256"), size},
		{with(rsa, "RS256", "n", modulus(0x7f, 255)), size},
		{with(rsa, "RS256", "n", modulus(0, 255)), size},
		{with(rsa, "RS256", "n", modulus(1, 512)), size},
		{with(rsa, "RS256", "n", modulus(0xff, 511)), "not signed"}, // 4,096 bits
		{with(rsa, "RS256", "e", "AQ"), "not signed"},
		{with(rsa, "RS256", "e", "AQAAAAAAAQAB"), "not an RSA key"},
		{with(testapp.NewDevice(t), "ES256", "x", ec.JWK["x"], "y", ec.JWK["y"]), "not signed"},
		{parts[0] + "." + parts[1] + ".", "not signed"},
		{withHeader(`{"alg":"ES256","typ":"dbsc+jwt"}`), "no jwk"},
		{withHeader(`{"alg":"ES256","typ":"JWT","jwk":` + string(jwk) + `}`), "typ"},
		{withHeader(`{"alg":"ES256","typ":"dbsc+jwt","crit":["b64"]}`), "critical"},
		{withHeader(`[]`), "not JSON"},
		{good + "=", "not JSON"},
		{good + ".more", "compact JWT"},
		{good + strings.Repeat("A", 8<<10), "8 KiB"},
		{"", "neither Secure-Session-Response"},
	} {
		a.Register(c.jwt).Want(400, c.fault).WantHeader("Set-Cookie", "").WantHeader("Cache-Control", "no-store")
	}
	otherChallenge := login.Clone()
	otherChallenge.Set("Secure-Session-Registration", strings.Replace(login.Get("Secure-Session-Registration"), `challenge="`, `challenge="x`, 1))
	a.Register(ec.Accept(otherChallenge)).Want(401, "no login")
	for _, id := range []string{"short", strings.Repeat("A", 43), strings.Repeat("!", 43), strings.Repeat("B", 5000)} {
		a.Do("POST "+testapp.DevicePath, "Sec-Secure-Session-Id: "+id).Want(400, "Sec-Secure-Session-Id")
	}
	a.Do("GET "+testapp.DevicePath, "Secure-Session-Response: "+good).Want(405).WantHeader("Allow", "POST")
	if st.Finds.Load() != 0 {
		t.Errorf("%d look-ups", st.Finds.Load())
	}
	a.Register(good).Want(200).Cookie()
}

func TestAnEndedSessionIsNotBound(t *testing.T) {
	a, _ := newApp(t)
	login := a.Do("POST /login?id=alice")
	testapp.Must(t, a.Revoke(t.Context(), login.User().ID))
	a.Register(testapp.NewDevice(t).Accept(login.Header)).Want(401, "has ended").WantHeader("Set-Cookie", "")
}
