package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	cdpwebauthn "github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

type keyHolder struct {
	key atomic.Pointer[webauthn.Credential]
}

func (*keyHolder) WebAuthnID() []byte          { return []byte("alice") }
func (*keyHolder) WebAuthnName() string        { return "alice" }
func (*keyHolder) WebAuthnDisplayName() string { return "alice" }

func (h *keyHolder) WebAuthnCredentials() []webauthn.Credential {
	if key := h.key.Load(); key != nil {
		return []webauthn.Credential{*key}
	}
	return nil
}

func TestBrowserPasskey(t *testing.T) {
	b, a, alice := newBrowser(t), testapp.New(t, middleware.Config{}), &keyHolder{}
	site := onLocalhost(a.URL)
	party, err := webauthn.New(&webauthn.Config{RPID: "localhost", RPDisplayName: "test", RPOrigins: []string{site}})
	must(t, err)
	(&recipes.Passkeys{
		Sessions: a.Manager, WebAuthn: party,
		FindUser: func(_, _ []byte) (webauthn.User, error) { return alice, nil },
		SaveKey: func(_ webauthn.User, key *webauthn.Credential) error {
			alice.key.Store(key)
			return nil
		},
	}).Mount(a.Mux)

	creation, registration, err := party.BeginRegistration(alice, webauthn.WithResidentKeyRequirement(protocol.ResidentKeyRequirementRequired))
	must(t, err)
	options, err := json.Marshal(creation.Response)
	must(t, err)
	a.Mux.HandleFunc("POST /register", func(_ http.ResponseWriter, r *http.Request) {
		key, err := party.FinishRegistration(alice, *registration, r)
		if alice.key.Store(key); err != nil {
			t.Error(err)
		}
	})
	script := regexp.MustCompile("(?s)```js\n(.*?)```").FindStringSubmatch(testkit.ReadFile(t, "docs/oidc-passkeys.md"))[1]
	a.Mux.HandleFunc("GET /page", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><body><script type="module">
			const key = await navigator.credentials.create({ publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(%s) });
			await fetch("/register", { method: "POST", body: JSON.stringify(key) });
			%s
			const replayed = await fetch("/passkey/finish", { method: "POST", body: JSON.stringify(answer) });
			document.body.innerText = "finished " + finished.status + ", replayed " + replayed.status;
		</script>`, options, script)
	})

	_, err = chromedp.Call(b.ctx, cdpwebauthn.Enable, cdpwebauthn.EnableParams{})
	must(t, err)
	_, err = chromedp.Call(b.ctx, cdpwebauthn.AddVirtualAuthenticator, cdpwebauthn.AddVirtualAuthenticatorParams{
		Options: &cdpwebauthn.VirtualAuthenticatorOptions{
			Protocol: "ctap2", Transport: "internal", HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
		},
	})
	must(t, err)
	b.open(site + "/page").sees("finished 200, replayed 400").open(site + "/strict").sees("alice")
}

func TestABrowserThatLostItsKeyCanBeginASignIn(t *testing.T) {
	a := testapp.New(t, middleware.Config{DeviceBindingPath: testapp.DevicePath}).WithDevices()
	party, err := webauthn.New(&webauthn.Config{RPID: "localhost", RPDisplayName: "Test", RPOrigins: []string{"https://localhost"}})
	must(t, err)
	(&recipes.Passkeys{Sessions: a.Manager, WebAuthn: party}).Mount(a.Mux)
	u := a.BoundUser("alice", testapp.NewDevice(t))
	withoutProof, _, _ := strings.Cut(u.Auth, ";")

	a.Do("POST /passkey/begin", withoutProof, "Secure-Session-Skipped: unreachable").Want(503)
	a.Do("GET /active", u.Auth).Want(200)
	if res := a.Do("POST /passkey/begin", withoutProof).Want(200, "challenge"); !strings.Contains(res.Keep(withoutProof), "sg-visitor") {
		t.Errorf("the sign-in did not begin: %v", res.Header)
	}
}
