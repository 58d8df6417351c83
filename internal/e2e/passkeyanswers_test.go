package e2e

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/protocol/webauthncbor"
	"github.com/go-webauthn/webauthn/protocol/webauthncose"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

// These are the flags of an authenticator that was only touched, and of one that also checked a PIN.
const (
	touched  = protocol.FlagUserPresent
	verified = protocol.FlagUserPresent | protocol.FlagUserVerified
)

// A passkeySite runs the passkey recipe for alice. It also holds her private key, so that a test
// can choose the flags and the counter of each answer.
type passkeySite struct {
	*testapp.App
	t       *testing.T
	recipe  *recipes.Passkeys
	alice   *keyHolder
	private ed25519.PrivateKey
}

// newPasskeySite starts a site at which alice has registered her key with the given flags.
func newPasskeySite(t *testing.T, cfg middleware.Config, registered protocol.AuthenticatorFlags) passkeySite {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)

	coseKey, err := webauthncbor.Marshal(map[int]any{
		1:  webauthncose.OctetKey,
		3:  webauthncose.AlgEdDSA,
		-1: webauthncose.Ed25519,
		-2: []byte(public),
	})
	must(t, err)

	alice := &keyHolder{}
	alice.key.Store(&webauthn.Credential{
		ID:        []byte("key"),
		PublicKey: coseKey,
		Flags:     webauthn.NewCredentialFlags(registered),
	})

	party, err := webauthn.New(&webauthn.Config{
		RPID:          "localhost",
		RPDisplayName: "Test",
		RPOrigins:     []string{"https://localhost"},
	})
	must(t, err)

	a := testapp.New(t, cfg)
	recipe := &recipes.Passkeys{
		Sessions: a.Manager,
		WebAuthn: party,
		FindUser: func(_, _ []byte) (webauthn.User, error) { return alice, nil },
		SaveKey: func(_ webauthn.User, key *webauthn.Credential) error {
			alice.key.Store(key)
			return nil
		},
	}
	recipe.Mount(a.Mux)

	return passkeySite{App: a, t: t, recipe: recipe, alice: alice, private: private}
}

// answer asks for a challenge and answers it. It returns the response and the browser's Cookie line.
func (s passkeySite) answer(cookies string, flags protocol.AuthenticatorFlags, counter uint32) (testapp.Response, string) {
	begun := s.Do("POST /passkey/begin", cookies).Want(200)
	cookies = begun.Keep(cookies)

	challenge := testapp.Decode[struct{ Challenge string }](begun).Challenge
	clientData := fmt.Appendf(nil, `{"type":"webauthn.get","challenge":%q,"origin":"https://localhost"}`, challenge)
	clientHash := sha256.Sum256(clientData)

	partyHash := sha256.Sum256([]byte("localhost"))
	keyData := append(partyHash[:], byte(flags))
	keyData = binary.BigEndian.AppendUint32(keyData, counter)

	encode := base64.RawURLEncoding.EncodeToString
	body, err := json.Marshal(map[string]any{
		"type":  "public-key",
		"id":    encode([]byte("key")),
		"rawId": encode([]byte("key")),
		"response": map[string]string{
			"clientDataJSON":    encode(clientData),
			"authenticatorData": encode(keyData),
			"signature":         encode(ed25519.Sign(s.private, slices.Concat(keyData, clientHash[:]))),
			"userHandle":        encode(s.alice.WebAuthnID()),
		},
	})
	must(s.t, err)

	finished := s.Do("POST /passkey/finish "+string(body), cookies)
	return finished, finished.Keep(cookies)
}

const noCookies = "Cookie: "

func TestAPasskeyIsTwoFactorsOnlyIfItVerifiesItsUser(t *testing.T) {
	for _, c := range []struct {
		name                 string
		registered, answered protocol.AuthenticatorFlags
		wantAtAAL2           int
	}{
		{"a PIN both times", verified, verified, 200},
		{"a PIN only at registration", verified, touched, 403},
		{"a PIN that was set after registration", touched, verified, 403},
		{"never a PIN", touched, touched, 403},
	} {
		t.Run(c.name, func(t *testing.T) {
			site := newPasskeySite(t, middleware.Config{}, c.registered)

			_, browser := site.answer(noCookies, c.answered, 1)
			site.Do("GET /active", browser).Want(200, "alice")
			site.Do("GET /aal2", browser).Want(c.wantAtAAL2)

			// A step-up follows the same rule as a sign-in.
			_, browser = site.answer(site.CookieUser("alice").Auth, c.answered, 2)
			site.Do("GET /aal2", browser).Want(c.wantAtAAL2)
		})
	}
}

func TestACopiedPasskeyIsRefused(t *testing.T) {
	site := newPasskeySite(t, middleware.Config{}, verified)

	res, _ := site.answer(noCookies, verified, 7)
	res.Want(200)
	if count := site.alice.key.Load().Authenticator.SignCount; count != 7 {
		t.Errorf("the stored counter is %d, want 7", count)
	}

	// The copy that is ahead may be the thief's, so its higher counter is refused too.
	for _, counter := range []uint32{7, 3, 8} {
		res, browser := site.answer(noCookies, verified, counter)
		res.Want(400, "copied")
		site.Do("GET /active", browser).Want(401)
	}
}

func TestAPasskeyWithoutACounterKeepsWorking(t *testing.T) {
	site := newPasskeySite(t, middleware.Config{}, verified)

	for range 2 {
		_, browser := site.answer(noCookies, verified, 0)
		site.Do("GET /aal2", browser).Want(200, "alice")
	}
}

func TestAPasskeyCompletesAPendingLogin(t *testing.T) {
	cfg := middleware.Config{SecondFactorWithin: time.Minute, AvailableAAL: testapp.AvailableAAL}
	site := newPasskeySite(t, cfg, verified)
	pending := site.CookieUser("alice")

	_, browser := site.answer(pending.Auth, touched, 1)
	site.Do("GET /active", browser).Want(403, "session_aal2_required")

	_, browser = site.answer(browser, verified, 2)
	site.Do("GET /aal2", browser).Want(200, "alice")

	live, err := site.Sessions(t.Context(), "alice")
	must(t, err)
	if len(live) != 1 || live[0].ID != pending.ID {
		t.Errorf("the pending login was not the one that was completed: %v", live)
	}
}
