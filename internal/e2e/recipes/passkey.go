package recipes

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/go-webauthn/webauthn/protocol"
	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Passkeys has the two functions of [login.Passkeys].
type Passkeys struct {
	WebAuthn *webauthn.WebAuthn
	Keys     KeyStore
}

// Begin makes a challenge, and the options with which the browser asks a key to answer it.
func (p Passkeys) Begin(ctx context.Context, id *store.Identity) (options, state []byte, err error) {
	request, challenge, err := p.newChallenge(ctx, id)
	if err != nil {
		return nil, nil, err
	}

	options, err = json.Marshal(request.Response)
	if err != nil {
		return nil, nil, err
	}

	state, err = json.Marshal(challenge)
	return options, state, err
}

func (p Passkeys) newChallenge(
	ctx context.Context, id *store.Identity,
) (*protocol.CredentialAssertion, *webauthn.SessionData, error) {
	// At a sign-in, the key must say whose it is, and is of no use unless it verifies its user.
	if id == nil {
		return p.WebAuthn.BeginDiscoverableLogin(webauthn.WithUserVerification(protocol.VerificationRequired))
	}

	owner, err := p.Keys.Find(ctx, id.ID)
	if err != nil {
		return nil, nil, err
	}

	// At a prompt, the options list the user's keys, so a security key that stores nothing works too.
	return p.WebAuthn.BeginLogin(owner, webauthn.WithUserVerification(protocol.VerificationPreferred))
}

// Finish checks the browser's answer. It returns whose key gave it, and whether that key verified its user.
func (p Passkeys) Finish(
	ctx context.Context, id *store.Identity, state, answer []byte,
) (who store.Identity, userVerified bool, err error) {
	var challenge webauthn.SessionData
	if err := json.Unmarshal(state, &challenge); err != nil {
		return store.Identity{}, false, err
	}

	parsed, err := protocol.ParseCredentialRequestResponseBytes(answer)
	if err != nil {
		return store.Identity{}, false, login.ErrWrong
	}

	// The user is looked up here, and not by go-webauthn, so that an outage is not taken for a wrong answer.
	owner, err := p.findOwner(ctx, id, parsed)
	if err != nil {
		return store.Identity{}, false, err
	}

	key, err := p.validate(owner, challenge, parsed)
	if err != nil {
		return store.Identity{}, false, login.ErrWrong
	}

	// The use is stored first, so that a clone warning refuses both copies from now on.
	if err := p.Keys.RecordUse(ctx, owner.Identity.ID, *key); err != nil {
		return store.Identity{}, false, err
	}
	if key.Authenticator.CloneWarning {
		return store.Identity{}, false, login.Problem("That passkey may have been copied. Use another method.")
	}

	// The key and its PIN or fingerprint are two factors, but only if the PIN was checked this time.
	// It must also have been checked at registration, or whoever found the key could have set it.
	verifiedNow := parsed.Response.AuthenticatorData.Flags.HasUserVerified()
	verifiedAtRegistration := key.Flags.UserVerified

	return owner.Identity, verifiedNow && verifiedAtRegistration, nil
}

// findOwner returns the user at a prompt, or else the user whom the answer names.
func (p Passkeys) findOwner(
	ctx context.Context, id *store.Identity, answer *protocol.ParsedCredentialAssertionData,
) (KeyOwner, error) {
	identityID := string(answer.Response.UserHandle)
	if id != nil {
		identityID = id.ID
	}

	owner, err := p.Keys.Find(ctx, identityID)
	if errors.Is(err, ErrNoSuchUser) {
		return KeyOwner{}, login.ErrWrong
	}
	return owner, err
}

// validate returns the owner's key that has signed the answer, with its new counter.
func (p Passkeys) validate(
	owner KeyOwner, challenge webauthn.SessionData, answer *protocol.ParsedCredentialAssertionData,
) (*webauthn.Credential, error) {
	if len(challenge.UserID) > 0 {
		return p.WebAuthn.ValidateLogin(owner, challenge, answer)
	}

	alreadyFound := func(_, _ []byte) (webauthn.User, error) { return owner, nil }
	return p.WebAuthn.ValidateDiscoverableLogin(alreadyFound, challenge, answer)
}
