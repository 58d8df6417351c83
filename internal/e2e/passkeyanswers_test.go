package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// These are the flags of an authenticator that was only touched, and of one that also checked a PIN.
const (
	touched  = protocol.FlagUserPresent
	verified = protocol.FlagUserPresent | protocol.FlagUserVerified
)

const noCookies = "Cookie: "

// A softKey is a passkey whose private half the test holds, so that it can choose the flags and the counter
// of each answer.
type softKey struct {
	t       *testing.T
	site    *methodSite
	id      []byte
	owner   string
	private ed25519.PrivateKey
}

// addSoftKey gives a user a key that was registered with these flags.
func (s *methodSite) addSoftKey(t *testing.T, owner string, registered protocol.AuthenticatorFlags) softKey {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)

	coseKey, err := webauthncbor.Marshal(map[int]any{
		1:  webauthncose.OctetKey,
		3:  webauthncose.AlgEdDSA,
		-1: webauthncose.Ed25519,
		-2: []byte(public),
	})
	must(t, err)

	key := webauthn.Credential{ID: public, PublicKey: coseKey, Flags: webauthn.NewCredentialFlags(registered)}
	must(t, s.keys.Add(t.Context(), owner, key))
	return softKey{t: t, site: s, id: key.ID, owner: owner, private: private}
}

// A begunPasskey is the answer to the first of a passkey's two requests.
type begunPasskey struct {
	Options struct{ Challenge string }
	State   string
}

// sign returns the key's answer to a challenge, as a browser would send it.
func (k softKey) sign(challenge string, flags protocol.AuthenticatorFlags, counter uint32) string {
	clientData := fmt.Appendf(nil, `{"type":"webauthn.get","challenge":%q,"origin":%q}`, challenge, k.site.origin)
	clientHash := sha256.Sum256(clientData)

	partyHash := sha256.Sum256([]byte("localhost"))
	keyData := append(partyHash[:], byte(flags))
	keyData = binary.BigEndian.AppendUint32(keyData, counter)

	response, err := json.Marshal(map[string]string{
		"clientDataJSON":    testapp.Base64(clientData),
		"authenticatorData": testapp.Base64(keyData),
		"signature":         testapp.Base64(ed25519.Sign(k.private, slices.Concat(keyData, clientHash[:]))),
		"userHandle":        testapp.Base64([]byte(k.owner)),
	})
	must(k.t, err)

	return fmt.Sprintf(`{"type":"public-key","id":%[1]q,"rawId":%[1]q,"response":%[2]s}`, testapp.Base64(k.id), response)
}

// fillForm asks the login page for a challenge. It returns the request that answers it, and the browser's
// Cookie line.
func (k softKey) fillForm(query, cookies string, flags protocol.AuthenticatorFlags, counter uint32) (request, kept string) {
	post := "POST " + testapp.LoginPath + query + " "
	res := k.site.Do(post+"method=passkey", testapp.Form, cookies).Want(200)
	begun := testapp.Decode[begunPasskey](res)

	form := url.Values{
		"method":        {"passkey"},
		"passkey_state": {begun.State},
		"passkey_login": {k.sign(begun.Options.Challenge, flags, counter)},
	}
	return post + form.Encode(), res.Keep(cookies)
}

// answer asks for a challenge and answers it. It returns the response and the browser's Cookie line.
func (k softKey) answer(query, cookies string, flags protocol.AuthenticatorFlags, counter uint32) (testapp.Response, string) {
	request, cookies := k.fillForm(query, cookies, flags, counter)

	res := k.site.Do(request, testapp.Form, cookies)
	return res, res.Keep(cookies)
}

func TestAPasskeyIsTwoFactorsOnlyIfItVerifiesItsUser(t *testing.T) {
	for _, c := range []struct {
		name                 string
		registered, answered protocol.AuthenticatorFlags
		wantAlone            int
		wantAfterPassword    string
	}{
		{"a PIN both times", verified, verified, 303, "alice aal2 password+passkey."},
		{"a PIN only at registration", verified, touched, 422, "alice aal2 password+webauthn."},
		{"a PIN that was set after registration", touched, verified, 422, "alice aal2 password+webauthn."},
		{"never a PIN", touched, touched, 422, "alice aal2 password+webauthn."},
	} {
		t.Run(c.name, func(t *testing.T) {
			site := newMethodSite(t, withoutPendingLogins)
			key := site.addSoftKey(t, "alice", c.registered)

			res, cookies := key.answer("", noCookies, c.answered, 1)
			res.Want(c.wantAlone)
			if c.wantAlone == 303 {
				site.Do("GET /methods", cookies).Want(200, "alice aal2 passkey.")
			} else {
				site.Do("GET /methods", cookies).Want(401)
			}

			res, _ = key.answer("?refresh=true", site.SignIn("alice"), c.answered, 2)
			res.Want(c.wantAlone)

			_, cookies = key.answer("?aal=aal2", site.SignIn("alice"), c.answered, 3)
			site.Do("GET /methods", cookies).Want(200, c.wantAfterPassword)
		})
	}
}

func TestACopiedPasskeyIsRefused(t *testing.T) {
	site := newMethodSite(t)
	key := site.addSoftKey(t, "alice", verified)

	res, _ := key.answer("", noCookies, verified, 7)
	res.Want(303)
	if count := site.keys.of("alice")[0].Authenticator.SignCount; count != 7 {
		t.Errorf("the stored counter is %d, want 7", count)
	}

	// The copy that is ahead may be the thief's, so its higher counter is refused too.
	for _, counter := range []uint32{7, 3, 8} {
		res, cookies := key.answer("", noCookies, verified, counter)
		res.Want(422, "copied")
		site.Do("GET /active", cookies).Want(401)
	}
}

func TestAPasskeyWithoutACounterKeepsWorking(t *testing.T) {
	site := newMethodSite(t)
	key := site.addSoftKey(t, "alice", verified)

	for range 2 {
		_, cookies := key.answer("", noCookies, verified, 0)
		site.Do("GET /aal2", cookies).Want(200, "alice")
	}
}

func TestAPasskeysAnswerWorksOnce(t *testing.T) {
	site := newMethodSite(t)
	request, cookies := site.addSoftKey(t, "alice", verified).fillForm("", noCookies, verified, 1)

	site.Do(request, testapp.Form, cookies).Want(303)
	site.Do(request, testapp.Form, cookies).Want(422, "expired")

	if site.keys.of("alice")[0].Authenticator.CloneWarning {
		t.Error("the repeated answer was taken for a copy of the key")
	}
}

func TestAPasskeyCompletesAPendingLogin(t *testing.T) {
	site := newMethodSite(t)
	key := site.addSoftKey(t, "alice", verified)
	pending := site.CookieUser("alice")

	res, cookies := site.addSoftKey(t, "bob", verified).answer("", pending.Auth, verified, 1)
	res.Want(422, "not accepted")
	site.Do("GET /active", cookies).Want(403, "session_aal2_required")

	_, cookies = key.answer("", cookies, verified, 1)
	site.Do("GET /aal2", cookies).Want(200, "alice")

	live, err := site.Sessions(t.Context(), "alice")
	must(t, err)
	if len(live) != 1 || live[0].ID != pending.ID {
		t.Errorf("the pending login was not the one that was completed: %v", live)
	}
}

func TestThePasskeyRecipeTellsAWrongAnswerFromAnOutage(t *testing.T) {
	site := newMethodSite(t)
	key := site.addSoftKey(t, "alice", verified)

	for _, owner := range []string{"nobody", "bob", ""} {
		misnamed := key
		misnamed.owner = owner

		res, _ := misnamed.answer("", noCookies, verified, 1)
		res.Want(422, "not accepted")
	}

	for _, method := range []string{"Find", "RecordUse"} {
		site.keys.setFailing(method)

		res, cookies := key.answer("", noCookies, verified, 1)
		res.Want(503)
		site.Do("GET /active", cookies).Want(401)
	}
}

func TestANativeAppSignsInWithAPasskey(t *testing.T) {
	site := newMethodSite(t)
	key := site.addSoftKey(t, "alice", verified)

	flow := testapp.Decode[struct{ ID string }](site.Do("GET " + testapp.LoginAPI).Want(200))
	post := "POST /self-service/login?flow=" + flow.ID + " "
	begun := testapp.Decode[begunPasskey](site.Do(post+`{"method":"passkey"}`, testapp.JSON).Want(200))

	answer := key.sign(begun.Options.Challenge, verified, 1)
	body := fmt.Sprintf(`{"method":"passkey","passkey_state":%q,"passkey_login":%q}`, begun.State, answer)
	token := site.Do(post+body, testapp.JSON).Want(200).TokenLine()

	site.Do("GET /methods", token).Want(200, "alice aal2 passkey.")
}

func TestABrowserThatLostItsDeviceKeyCanSignInWithAPasskey(t *testing.T) {
	site := newMethodSite(t, func(cfg *middleware.Config, _ *login.Options) {
		cfg.DeviceBindingPath = testapp.DevicePath
	})
	site.WithDevices()

	bound := site.BoundUser("alice", testapp.NewDevice(t))
	withoutProof, _, _ := strings.Cut(bound.Auth, ";")
	site.Do("GET /active", withoutProof).Want(401)

	_, cookies := site.addSoftKey(t, "alice", verified).answer("", withoutProof, verified, 1)
	site.Do("GET /methods", cookies).Want(200, "alice aal2 passkey.")
}

func TestAPasswordAloneCannotChangeThePasskeys(t *testing.T) {
	site := newMethodSite(t, withoutPendingLogins)
	site.WithSameUser()
	key := site.addSoftKey(t, "alice", verified)

	cookies := site.SignIn("alice")
	userToken := "X-Session-User: " + site.TokenOfUser(cookies)

	for _, request := range []string{
		"GET /passkeys",
		"POST /passkeys/begin",
		"POST /passkeys/finish {}",
		fmt.Sprintf("POST /passkeys/remove key=%x", key.id),
	} {
		site.Do(request, testapp.Form, cookies, userToken).Want(403, "session_aal2_required")
	}
}
