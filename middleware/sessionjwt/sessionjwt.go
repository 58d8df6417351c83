// Package sessionjwt turns a session into a short JWT that an upstream service can verify by
// itself. Such a token cannot be revoked, and no gate accepts one.
//
// It imports go-jose, and of sessiongate only store.
package sessionjwt

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/sessiongate/sessiongate/store"
)

// Options configures a [Signer]. Keys is required.
type Options struct {
	// Keys are ECDSA keys on P-256 or P-384, Ed25519 keys, or RSA keys of 2,048 bits or more. The
	// first signs and all are published, so that they can rotate.
	Keys []crypto.Signer

	// Issuer and Audience are the claims iss and aud, which are left out if empty. Template is
	// the name that whoami's tokenize_as gives this Signer.
	Issuer, Audience, Template string

	// TTL is how long a token lasts, unless its session expires first. The default is 1m.
	TTL time.Duration

	// Claims, if set, adds claims of your own, such as an e-mail address. Ours cannot be replaced:
	// their names are left out of its result, in any letter case. An error fails the signing.
	Claims func(*store.Session) (map[string]any, error)
}

// Signer is safe for concurrent use.
type Signer struct {
	opts   Options
	signer jose.Signer
	keySet []byte
}

// New returns a Signer, or an error that names a weak or unsupported key.
func New(opts Options) (*Signer, error) {
	switch {
	case len(opts.Keys) == 0:
		return nil, errors.New("sessionjwt: Options.Keys is empty")
	case opts.TTL != 0 && opts.TTL < time.Second:
		return nil, errors.New("sessionjwt: Options.TTL is less than a second")
	}
	var set jose.JSONWebKeySet
	for i, key := range opts.Keys {
		public, err := publish(key)
		if err != nil {
			return nil, fmt.Errorf("sessionjwt: Options.Keys[%d] %w", i, err)
		}
		if len(set.Key(public.KeyID)) == 0 {
			set.Keys = append(set.Keys, public)
		}
	}
	opts.TTL = cmp.Or(opts.TTL, time.Minute)
	first := jose.SigningKey{Algorithm: jose.SignatureAlgorithm(set.Keys[0].Algorithm), Key: cryptosigner.Opaque(opts.Keys[0])}
	signer, err := jose.NewSigner(first, (&jose.SignerOptions{}).WithType("JWT").WithHeader("kid", set.Keys[0].KeyID))
	if err != nil {
		return nil, fmt.Errorf("sessionjwt: Options.Keys[0]: %w", err)
	}
	keySet, err := json.Marshal(set)
	return &Signer{opts, signer, keySet}, err
}

// publish returns a key's public half, named by its thumbprint.
func publish(key crypto.Signer) (public jose.JSONWebKey, err error) {
	if key == nil || reflect.ValueOf(key).IsZero() {
		return public, errors.New("is nil")
	}
	if private, ok := key.(ed25519.PrivateKey); ok && len(private) != ed25519.PrivateKeySize {
		return public, errors.New("is not a whole Ed25519 key")
	}
	public = jose.JSONWebKey{Key: key.Public(), Use: "sig"}
	switch k := public.Key.(type) {
	case *ecdsa.PublicKey:
		public.Algorithm = map[elliptic.Curve]string{elliptic.P256(): "ES256", elliptic.P384(): "ES384"}[k.Curve]
	case ed25519.PublicKey:
		public.Algorithm = "EdDSA"
	case *rsa.PublicKey:
		if k.N == nil || k.N.BitLen() < 2048 {
			return public, errors.New("is an RSA key of fewer than 2,048 bits")
		}
		public.Algorithm = "RS256"
	}
	if public.Algorithm == "" || !public.Valid() {
		return public, errors.New("is not a P-256, P-384, Ed25519 or RSA key")
	}
	thumbprint, err := public.Thumbprint(crypto.SHA256)
	public.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return public, err
}

type claims struct {
	jwt.Claims
	SessionID string           `json:"sid"`
	Level     string           `json:"acr"`
	Methods   []string         `json:"amr"`
	AuthTime  *jwt.NumericDate `json:"auth_time,omitempty"`
}

// clockSkew is how far behind an upstream's clock may be.
const clockSkew = 30 * time.Second

// ownClaims are the names in claims.
var ownClaims = []string{"iss", "sub", "aud", "exp", "nbf", "iat", "jti", "sid", "acr", "amr", "auth_time"}

// Sign returns a token for a live session. It has none of the identity's traits, unless
// [Options.Claims] adds them.
func (s *Signer) Sign(session *store.Session) (string, error) {
	now := time.Now()
	if session == nil || !session.Active || !session.Identity.IsActive() || !now.Before(session.ExpiresAt) {
		return "", errors.New("sessionjwt: the session is not live")
	}
	c := claims{SessionID: session.ID.String(), Level: session.AAL.String(), Methods: []string{}, Claims: jwt.Claims{
		Issuer: s.opts.Issuer, Subject: session.Identity.ID, ID: rand.Text(), IssuedAt: jwt.NewNumericDate(now), NotBefore: jwt.NewNumericDate(now.Add(-clockSkew)),
		Expiry: jwt.NewNumericDate(now.Add(min(s.opts.TTL, session.ExpiresAt.Sub(now)))),
	}}
	if s.opts.Audience != "" {
		c.Audience = jwt.Audience{s.opts.Audience}
	}
	var newest time.Time
	for _, method := range session.Methods {
		if !slices.Contains(c.Methods, method.Name) {
			c.Methods = append(c.Methods, method.Name)
		}
		if method.CompletedAt.After(newest) {
			newest = method.CompletedAt
		}
	}
	c.AuthTime = jwt.NewNumericDate(cmp.Or(newest, session.AuthenticatedAt))
	extra, err := s.extraClaims(session)
	if err != nil {
		return "", err
	}
	return jwt.Signed(s.signer).Claims(extra).Claims(c).Serialize()
}

func (s *Signer) extraClaims(session *store.Session) (map[string]any, error) {
	extra := map[string]any{}
	if s.opts.Claims == nil {
		return extra, nil
	}
	given, err := s.opts.Claims(session.Clone())
	if err != nil {
		return nil, fmt.Errorf("sessionjwt: Options.Claims: %w", err)
	}
	for name, value := range given {
		// Go's JSON decoder, for one, reads "Sub" as sub.
		if !slices.ContainsFunc(ownClaims, func(own string) bool { return strings.EqualFold(name, own) }) {
			extra[name] = value
		}
	}
	return extra, nil
}

// Tokenize is [Signer.Sign] for whoami's tokenize_as. It knows only [Options.Template].
func (s *Signer) Tokenize(template string, session *store.Session) (token string, known bool, err error) {
	if template == "" || template != s.opts.Template {
		return "", false, nil
	}
	token, err = s.Sign(session)
	return token, true, err
}

// JWKS serves the public keys as a JSON Web Key Set, which caches may keep for five minutes.
func (s *Signer) JWKS() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "public, max-age=300")
		_, _ = w.Write(s.keySet) // a client that has gone cannot be told
	})
}
