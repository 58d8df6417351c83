package recipes

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Passkeys signs users in with a passkey that they have registered.
type Passkeys struct {
	Sessions *middleware.Manager
	WebAuthn *webauthn.WebAuthn
	// Yours: find the user whose handle is their identity's id, and save the key's new counter.
	FindUser  webauthn.DiscoverableUserHandler
	SaveKey   func(webauthn.User, *webauthn.Credential) error
	challenge *middleware.Value[webauthn.SessionData]
}

// Mount serves the two calls that the page's script makes.
func (p *Passkeys) Mount(mux *http.ServeMux) {
	p.challenge = middleware.NewValue[webauthn.SessionData](p.Sessions, "passkey challenge")
	mux.Handle("POST /passkey/begin", handler(p.begin))
	mux.Handle("POST /passkey/finish", handler(p.finish))
}

func (p *Passkeys) begin(w http.ResponseWriter, r *http.Request) error {
	options, challenge, err := p.WebAuthn.BeginDiscoverableLogin(webauthn.WithUserVerification(protocol.VerificationPreferred))
	if err != nil {
		return err
	}
	if err := orStartOver(p.Sessions, w, r, func() error { return p.challenge.Set(w, r, *challenge) }); err != nil {
		return err
	}
	return json.NewEncoder(w).Encode(options.Response)
}

func (p *Passkeys) finish(w http.ResponseWriter, r *http.Request) error {
	challenge, ok, err := p.challenge.Take(r) // so that it is answered once
	if err != nil {
		return err
	} else if !ok {
		return errors.New("no challenge is waiting")
	}
	user, key, err := p.WebAuthn.FinishPasskeyLogin(p.FindUser, challenge, r)
	if err == nil {
		err = p.SaveKey(user, key)
	}
	if err != nil {
		return err
	}
	id, method := store.Identity{ID: string(user.WebAuthnID())}, store.Method{Name: store.MethodPasskey}
	if key.Flags.UserVerified { // the key and its PIN or fingerprint are two factors
		method.AAL = store.AAL2
	}
	if current, ok := middleware.IdentityID(r.Context()); ok && current == id.ID {
		_, err = p.Sessions.Reauthenticate(w, r, id.ID, method)
	} else {
		_, err = p.Sessions.Login(w, r, id, method)
	}
	return err
}

// orStartOver is for device binding. A browser that has lost its key is refused every value
// until it logs out, and could otherwise never sign in again.
func orStartOver(sessions *middleware.Manager, w http.ResponseWriter, r *http.Request, write func() error) error {
	err := write()
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok && errors.Is(err, middleware.ErrNoDeviceProof) && refusal.RedirectURL != "" {
		if err = sessions.Logout(w, r); err == nil {
			err = write()
		}
	}
	return err
}
