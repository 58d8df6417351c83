package dbsc

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// ServeHTTP answers a browser's registrations and refreshes. Only a signature counts here. The
// handler reads no cookie and checks no origin, because after a link from another site the
// browser's own calls look as if that site had made them.
//
// Any 4xx status other than a challenge makes a browser forget its key. The handler therefore
// sends one only for a request that no browser with the right key would make.
func (b *Binder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	caching.Forbid(w.Header())

	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		refuse(w, http.StatusMethodNotAllowed, "the method is not POST")
		return
	}

	// The first request of a refresh may have no JWT.
	var jwt *signedJWT
	if field := r.Header.Get(jwtHeader); field != "" {
		var err error
		jwt, err = parseJWT(field)
		if err != nil {
			refuse(w, http.StatusBadRequest, err.Error())
			return
		}
	}

	identifier := r.Header.Get(identifierHeader)
	switch {
	case identifier != "":
		b.refresh(r.Context(), w, unquote(identifier), jwt)
	case jwt != nil:
		b.register(r.Context(), w, jwt)
	default:
		refuse(w, http.StatusBadRequest, "it has neither "+jwtHeader+" nor "+identifierHeader)
	}
}

// register binds the session that an offer names to the key that signed jwt.
func (b *Binder) register(ctx context.Context, w http.ResponseWriter, jwt *signedJWT) {
	offer, ok := b.offers.Open(jwt.claims.Authorization, []byte(jwt.claims.Challenge))
	if !ok || offer.Expired() {
		refuse(w, http.StatusUnauthorized, "the proof answers no login of the last minute")
		return
	}
	ref, _ := parseIdentifier(string(offer.Payload)) // Offer sealed it, so it is well-formed.

	key, err := jwt.offeredKey()
	if err != nil {
		refuse(w, http.StatusBadRequest, err.Error())
		return
	}
	if !key.hasSigned(jwt) {
		refuse(w, http.StatusBadRequest, "the proof was not signed by its jwk")
		return
	}

	err = b.sessions.Bind(ctx, ref, string(key))
	switch {
	case err == nil:
		b.cookies.SetDeviceProof(w.Header(), ref.ID)
		b.writeInstructions(w, ref)

	case errors.Is(err, store.ErrNotFound):
		refuse(w, http.StatusUnauthorized, "the session has ended")

	case b.isBoundTo(ctx, ref, key):
		// Either the write took effect although it reported an error, or the request was sent
		// twice. The browser must keep its key, or it would be locked out of the session. It
		// gets no proof cookie, because this request may be someone else's replay.
		b.writeInstructions(w, ref)

	case errors.Is(err, lifecycle.ErrAlreadyBound):
		refuse(w, http.StatusUnauthorized, err.Error())

	default:
		oryerror.Unavailable.Write(w)
	}
}

// isBoundTo reports whether the store confirms that the session is live and bound to key.
func (b *Binder) isBoundTo(ctx context.Context, ref lifecycle.SessionRef, key deviceKey) bool {
	binding, err := b.sessions.Binding(ctx, ref)
	return err == nil && deviceKey(binding.Key) == key
}

// refresh sets a new proof cookie if jwt answers an open challenge, and otherwise sends a
// challenge. jwt may be nil.
func (b *Binder) refresh(ctx context.Context, w http.ResponseWriter, identifier string, jwt *signedJWT) {
	ref, ok := parseIdentifier(identifier)
	if !ok {
		refuse(w, http.StatusBadRequest, identifierHeader+" is not one of this server's")
		return
	}

	// Browsers make only a few signatures for a site, so do not ask for one before the session
	// is known to be live.
	binding, err := b.sessions.Binding(ctx, ref)
	if err != nil {
		writeRefreshError(w, identifier, err)
		return
	}

	err = b.spendChallenge(ctx, ref, deviceKey(binding.Key), jwt)
	if errors.Is(err, errUnanswered) {
		// This is the usual course. A browser begins a refresh with no JWT, or by signing the
		// last challenge that it saw.
		challenge := b.newChallenge(ref, binding.Spent)
		w.Header().Set(challengeHeader, fmt.Sprintf(`"%s";id="%s"`, challenge, identifier))
		w.WriteHeader(http.StatusForbidden)
		return
	}
	if err != nil {
		writeRefreshError(w, identifier, err)
		return
	}

	b.cookies.SetDeviceProof(w.Header(), ref.ID)
	b.writeInstructions(w, ref)
}

// spendChallenge records the challenge in jwt as spent. It returns errUnanswered if jwt is nil,
// if key did not sign it, or if its challenge is not open.
func (b *Binder) spendChallenge(
	ctx context.Context,
	ref lifecycle.SessionRef,
	key deviceKey,
	jwt *signedJWT,
) error {
	if jwt == nil {
		return errUnanswered
	}

	c, ok := b.openChallenge(ref, jwt.claims.Challenge)
	if !ok || !key.hasSigned(jwt) {
		return errUnanswered
	}
	return b.sessions.Spend(ctx, ref, c.spend)
}

// writeRefreshError answers a refresh for which the store returned err. If the session has ended,
// the browser is told to forget its key. After any other error it keeps the key, and tries again.
func writeRefreshError(w http.ResponseWriter, identifier string, err error) {
	if errors.Is(err, store.ErrNotFound) {
		writeStop(w, identifier)
		return
	}
	oryerror.Unavailable.Write(w)
}

// refuse sends a 4xx status, which makes a browser forget its key.
func refuse(w http.ResponseWriter, status int, reason string) {
	oryerror.Error{
		Status:  status,
		Message: "The request does not bind or refresh a session.",
		Reason:  reason,
	}.Write(w)
}
