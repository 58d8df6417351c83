package recipes

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Passkeys signs users in with a passkey that they have registered.
type Passkeys struct {
	Sessions *middleware.Manager
	WebAuthn *webauthn.WebAuthn

	// FindUser looks a user up in your database. A user's handle must be the id of their identity.
	FindUser webauthn.DiscoverableUserHandler

	// SaveKey stores the whole key after each use, because its counter or its clone warning has changed.
	SaveKey func(webauthn.User, *webauthn.Credential) error

	// challenge holds the challenge between the two calls.
	challenge *middleware.Value[webauthn.SessionData]
}

// Mount adds the two calls that the page's script makes to mux.
// The type handler, in handler.go, turns their errors into responses.
func (p *Passkeys) Mount(mux *http.ServeMux) {
	p.challenge = middleware.NewValue[webauthn.SessionData](p.Sessions, "passkey challenge")

	mux.Handle("POST /passkey/begin", handler(p.begin))
	mux.Handle("POST /passkey/finish", handler(p.finish))
}

// begin stores a new challenge, and responds with the options for navigator.credentials.get.
func (p *Passkeys) begin(w http.ResponseWriter, r *http.Request) error {
	preferVerification := webauthn.WithUserVerification(protocol.VerificationPreferred)
	options, challenge, err := p.WebAuthn.BeginDiscoverableLogin(preferVerification)
	if err != nil {
		return err
	}

	storeChallenge := func() error {
		return p.challenge.Set(w, r, *challenge)
	}
	if err := orStartOver(p.Sessions, w, r, storeChallenge); err != nil {
		return err
	}

	return json.NewEncoder(w).Encode(options.Response)
}

// finish checks the browser's answer to the challenge, and signs the user in.
func (p *Passkeys) finish(w http.ResponseWriter, r *http.Request) error {
	// Take deletes the challenge, so that it can be answered only once.
	challenge, ok, err := p.challenge.Take(r)
	if err != nil {
		return err
	}
	if !ok {
		return login.Problem("This sign-in took too long. Try again.")
	}

	id, method, err := p.verify(r, challenge)
	if err != nil {
		return err
	}

	// Unlike IdentityID, LoginIntent also finds a login that is waiting for its second factor.
	intent, err := p.Sessions.LoginIntent(r)
	if err != nil {
		return err
	}
	if intent.Session != nil && intent.Session.Identity.ID == id.ID {
		_, err = p.Sessions.Reauthenticate(w, r, id.ID, method)
		return err
	}

	_, err = p.Sessions.Login(w, r, id, method)
	return err
}

// verify checks the answer in the request's body, and returns who gave it and at which level.
func (p *Passkeys) verify(r *http.Request, challenge webauthn.SessionData) (store.Identity, store.Method, error) {
	const notAccepted = login.Problem("That passkey was not accepted.")

	answer, err := protocol.ParseCredentialRequestResponse(r)
	if err != nil {
		return store.Identity{}, store.Method{}, errors.Join(notAccepted, err)
	}

	user, key, err := p.WebAuthn.ValidatePasskeyLogin(p.FindUser, challenge, answer)
	if err != nil {
		return store.Identity{}, store.Method{}, errors.Join(notAccepted, err)
	}

	// The key is saved first, so that a clone warning is stored and refuses both copies from now on.
	if err := p.SaveKey(user, key); err != nil {
		return store.Identity{}, store.Method{}, err
	}
	if key.Authenticator.CloneWarning {
		return store.Identity{}, store.Method{}, login.Problem("That passkey may have been copied. Sign in another way.")
	}

	// The key and its PIN or fingerprint are two factors, but only if the PIN was checked this time.
	// It must also have been checked at registration, or whoever found the key could have set it.
	verifiedNow := answer.Response.AuthenticatorData.Flags.HasUserVerified()
	verifiedAtRegistration := key.Flags.UserVerified

	method := store.Method{Name: store.MethodPasskey}
	if verifiedNow && verifiedAtRegistration {
		method.AAL = store.AAL2
	}
	return store.Identity{ID: string(user.WebAuthnID())}, method, nil
}

// orStartOver calls write. If the browser has lost its device key, it logs the browser out and calls
// write again. It is needed only with device binding, which refuses such a browser every value until
// it logs out, so that it could otherwise never sign in again.
func orStartOver(
	sessions *middleware.Manager, w http.ResponseWriter, r *http.Request, write func() error,
) error {
	err := write()

	refusal, isRefusal := errors.AsType[*middleware.Refusal](err)
	keyIsLost := isRefusal && errors.Is(err, middleware.ErrNoDeviceProof) && refusal.RedirectURL != ""
	if !keyIsLost {
		return err
	}

	if err := sessions.Logout(w, r); err != nil {
		return err
	}
	return write()
}
