// Package sessionjwt turns a session into a short-lived JWT, which an upstream service can verify
// without asking the store. Such a token cannot be revoked, and no gate accepts one.
//
// Create a [Signer] with [New], give it to package forwardauth or oryapi, and serve [Signer.JWKS]
// at an address from which the upstream can fetch the public keys.
//
// The package imports go-jose, and from this module only store and internal/reserved.
package sessionjwt

import (
	"cmp"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

const defaultTTL = time.Minute

// Options configures a [Signer]. Only Keys is required.
type Options struct {
	// Keys are the private keys. Each is an ECDSA key on P-256 or P-384, an Ed25519 key, or an
	// RSA key of at least 2,048 bits. The first key signs. The public halves of all of them are
	// published, so that keys can be rotated.
	Keys []crypto.Signer

	// Issuer is the claim "iss". If it is empty, the claim is left out.
	Issuer string

	// Audience is the claim "aud". If it is empty, the claim is left out.
	Audience string

	// Template is the value of the tokenize_as parameter with which a client of package oryapi
	// asks for a token from this Signer. If it is empty, [Signer.Tokenize] signs nothing.
	Template string

	// TTL is how long a token is valid, unless its session expires sooner. It must be at least
	// a second. The default is one minute.
	TTL time.Duration

	// Claims, if it is not nil, returns claims of your own for a session, such as an e-mail
	// address. It gets a copy of the session, and may be called concurrently. If it returns an
	// error, no token is signed.
	//
	// It cannot replace the claims that [Signer.Sign] lists. Their names are dropped from its
	// result, in any letter case.
	Claims func(*store.Session) (map[string]any, error)
}

// A Signer signs JWTs for sessions, and publishes the keys that verify them. Create one with
// [New]. A Signer is safe for concurrent use.
type Signer struct {
	opts   Options
	signer jose.Signer
	jwks   []byte // the body that JWKS serves
}

// New returns a Signer. It returns an error that names the option if Keys is empty, if a key is
// weak or unsupported, or if TTL is too short.
func New(opts Options) (*Signer, error) {
	if len(opts.Keys) == 0 {
		return nil, errors.New("sessionjwt: Options.Keys is empty")
	}
	opts.TTL = cmp.Or(opts.TTL, defaultTTL)
	if opts.TTL < time.Second {
		return nil, errors.New("sessionjwt: Options.TTL is less than a second")
	}

	keySet, err := publicKeySet(opts.Keys)
	if err != nil {
		return nil, err
	}

	signer, err := newJOSESigner(opts.Keys[0], keySet.Keys[0])
	if err != nil {
		return nil, fmt.Errorf("sessionjwt: Options.Keys[0]: %w", err)
	}

	jwks, err := json.Marshal(keySet)
	if err != nil {
		return nil, err
	}

	return &Signer{
		opts:   opts,
		signer: signer,
		jwks:   jwks,
	}, nil
}

// Sign returns a JWT for a session. It returns an error if the session is nil, inactive or
// expired, or if its identity is inactive. It does not ask the store.
//
// The JWT has these claims:
//
//   - sub is the identity's id, and sid is the session's id.
//   - acr is the session's level, amr lists the names of its methods, and auth_time is when the
//     newest method was completed.
//   - iss and aud come from [Options].
//   - jti, iat and exp have their usual meanings.
//   - nbf is 30 seconds before iat, for the sake of an upstream whose clock is behind.
//
// It has none of the identity's traits, unless [Options.Claims] adds them.
func (s *Signer) Sign(session *store.Session) (string, error) {
	now := time.Now()
	if !isLive(session, now) {
		return "", errors.New("sessionjwt: the session is not live")
	}

	standard := s.standardClaims(session, now)
	custom, err := s.customClaims(session)
	if err != nil {
		return "", err
	}
	return jwt.Signed(s.signer).Claims(custom).Claims(standard).Serialize()
}

func isLive(session *store.Session, now time.Time) bool {
	// Grant.Session may be a login that still waits for its second factor.
	if session == nil || reserved.IsPending(string(session.Extra)) {
		return false
	}
	return session.Active && session.Identity.IsActive() && now.Before(session.ExpiresAt)
}

// Tokenize implements the Tokenizer interface of package oryapi. If template is [Options.Template],
// it returns the result of [Signer.Sign]. Otherwise it reports that the template is not known.
func (s *Signer) Tokenize(template string, session *store.Session) (token string, known bool, err error) {
	if template == "" || template != s.opts.Template {
		return "", false, nil
	}

	token, err = s.Sign(session)
	return token, true, err
}

// JWKS returns a handler that serves the public keys as a JSON Web Key Set. Caches may keep its
// response for five minutes, so publish a new key for at least that long before it signs.
func (s *Signer) JWKS() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "public, max-age=300")
		_, _ = w.Write(s.jwks) // A client that has gone cannot be told.
	})
}
