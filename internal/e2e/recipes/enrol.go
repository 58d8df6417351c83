package recipes

import (
	"context"
	_ "embed" // The page is embedded.
	"encoding/hex"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"time"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

//go:embed enrol.html
var enrolHTML string

var enrolPage = template.Must(template.New("").Parse(enrolHTML))

const maxRegistrationBytes = 64 << 10

// Enrolment lets signed-in users add and remove their passkeys.
type Enrolment struct {
	Passkeys Passkeys
	Sessions *middleware.Manager
	Flow     *login.Flow

	// challenge holds the challenge between the two calls that add a key.
	challenge *middleware.Value[webauthn.SessionData]
}

// Mount adds the page /passkeys and its three calls to mux.
// The type handler, in handler.go, turns their errors into responses.
func (e *Enrolment) Mount(mux *http.ServeMux) {
	e.challenge = middleware.NewValue[webauthn.SessionData](e.Sessions, "passkey enrolment")

	// A new key opens the account for good, so neither a stolen session nor a password alone may add one.
	gate := e.Sessions.Require(middleware.Policy{HighestAvailable: true, MaxAge: 5 * time.Minute, SameUser: true})

	mux.Handle("GET /passkeys", gate(handler(e.show)))
	mux.Handle("POST /passkeys/begin", gate(handler(e.begin)))
	mux.Handle("POST /passkeys/finish", gate(handler(e.finish)))
	mux.Handle("POST /passkeys/remove", gate(handler(e.remove)))
}

// signedInOwner returns the user whom the gate has let in.
func (e *Enrolment) signedInOwner(r *http.Request) (KeyOwner, error) {
	identityID, _ := middleware.IdentityID(r.Context())
	return e.Passkeys.Keys.Find(r.Context(), identityID)
}

func (e *Enrolment) show(w http.ResponseWriter, r *http.Request) error {
	owner, err := e.signedInOwner(r)
	if err != nil {
		return err
	}

	// Another site must not be able to frame the page and steer a click to one of its buttons.
	w.Header().Set("Content-Security-Policy", "frame-ancestors 'none'")

	return enrolPage.Execute(w, struct {
		Keys      []webauthn.Credential
		UserToken string
	}{owner.Keys, e.Sessions.UserToken(r)})
}

// begin stores a new challenge, and responds with the options for navigator.credentials.create.
func (e *Enrolment) begin(w http.ResponseWriter, r *http.Request) error {
	owner, err := e.signedInOwner(r)
	if err != nil {
		return err
	}

	// Neither is required, so that a plain security key can be added as a second factor.
	wanted := protocol.AuthenticatorSelection{
		ResidentKey:      protocol.ResidentKeyRequirementPreferred,
		UserVerification: protocol.VerificationPreferred,
	}
	alreadyAdded := webauthn.Credentials(owner.Keys).CredentialDescriptors()

	request, challenge, err := e.Passkeys.WebAuthn.BeginRegistration(
		owner, webauthn.WithAuthenticatorSelection(wanted), webauthn.WithExclusions(alreadyAdded),
	)
	if err != nil {
		return err
	}

	if err := e.challenge.Set(w, r, *challenge); err != nil {
		return err
	}

	w.Header().Set("Content-Type", "application/json")
	return json.NewEncoder(w).Encode(request.Response)
}

// finish checks the browser's answer to the challenge, and adds the key.
func (e *Enrolment) finish(w http.ResponseWriter, r *http.Request) error {
	const notAccepted = login.Problem("That passkey was not accepted. Try again.")

	answer, err := protocol.ParseCredentialCreationResponseBody(http.MaxBytesReader(w, r.Body, maxRegistrationBytes))
	if err != nil {
		return errors.Join(notAccepted, err)
	}

	// Take deletes the challenge, so that it can be answered only once.
	challenge, ok, err := e.challenge.Take(r)
	if err != nil {
		return err
	}
	if !ok {
		return notAccepted
	}

	owner, err := e.signedInOwner(r)
	if err != nil {
		return err
	}
	key, err := e.Passkeys.WebAuthn.CreateCredential(owner, challenge, answer)
	if err != nil {
		return errors.Join(notAccepted, err)
	}

	if err := e.Passkeys.Keys.Add(r.Context(), owner.Identity.ID, *key); err != nil {
		return err
	}
	if err := e.signOutElsewhere(w, r, owner); err != nil {
		return err
	}
	return e.raiseSession(w, r)
}

// raiseSession takes the session of a user who has added their first second factor to aal2. Otherwise
// every gate with HighestAvailable would at once ask for the key that they have just used.
func (e *Enrolment) raiseSession(w http.ResponseWriter, r *http.Request) error {
	session, ok := middleware.SessionFrom(r.Context())
	if !ok || session.AAL >= store.AAL2 {
		return nil
	}

	_, err := e.Sessions.Reauthenticate(w, r, session.Identity.ID, store.Method{Name: store.MethodWebAuthn})
	return err
}

func (e *Enrolment) remove(w http.ResponseWriter, r *http.Request) error {
	keyID, err := hex.DecodeString(r.PostFormValue("key"))
	if err != nil || len(keyID) == 0 {
		return login.Problem("Choose the passkey to remove.")
	}

	owner, err := e.signedInOwner(r)
	if err != nil {
		return err
	}

	if err := e.Passkeys.Keys.Remove(r.Context(), owner.Identity.ID, keyID); err != nil {
		return err
	}
	if err := e.signOutElsewhere(w, r, owner); err != nil {
		return err
	}

	http.Redirect(w, r, "/passkeys", http.StatusSeeOther)
	return nil
}

// signOutElsewhere ends the user's other sessions and the trust in all their browsers, because those were
// earned with the keys as they were before.
func (e *Enrolment) signOutElsewhere(w http.ResponseWriter, r *http.Request, owner KeyOwner) error {
	session, ok := middleware.SessionFrom(r.Context())
	if !ok {
		return middleware.ErrNoSession
	}

	// The keys have already changed, so this must happen even if the browser hangs up.
	ctx := context.WithoutCancel(r.Context())
	if _, err := e.Sessions.RevokeAll(ctx, owner.Identity.ID, session.ID); err != nil {
		return err
	}

	// RevokeAll has made this browser unknown too, so a stranger's guesses could lock it out.
	return e.Flow.MarkKnown(w, r, owner.Identifier, owner.Identity.ID)
}
