package e2e

import (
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
	"math/big"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
)

// verify is an upstream service. It shares no code with the signer, and knows only the published keys.
func verify(t *testing.T, published *sessionjwt.Signer, token string) (jwt.MapClaims, error) {
	w := httptest.NewRecorder()
	published.JWKS().ServeHTTP(w, httptest.NewRequest("GET", "/", nil))
	var set struct{ Keys []map[string]string }
	must(t, json.Unmarshal(w.Body.Bytes(), &set))
	claims := jwt.MapClaims{}
	_, err := jwt.ParseWithClaims(token, claims, func(token *jwt.Token) (any, error) {
		i := slices.IndexFunc(set.Keys, func(k map[string]string) bool {
			return k["kid"] == token.Header["kid"] && k["alg"] == token.Method.Alg()
		})
		if i < 0 || set.Keys[i]["d"] != "" {
			return nil, errors.New("the key is unknown, or its private half is published")
		}
		part := func(name string) []byte {
			raw, _ := base64.RawURLEncoding.DecodeString(set.Keys[i][name])
			return raw
		}
		switch set.Keys[i]["kty"] {
		case "RSA":
			return &rsa.PublicKey{N: new(big.Int).SetBytes(part("n")), E: int(new(big.Int).SetBytes(part("e")).Int64())}, nil
		case "OKP":
			return ed25519.PublicKey(part("x")), nil
		}
		curve := map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384()}[set.Keys[i]["crv"]]
		return ecdsa.ParseUncompressedPublicKey(curve, slices.Concat([]byte{4}, part("x"), part("y")))
	}, jwt.WithIssuer("issuer"), jwt.WithAudience("upstream"), jwt.WithExpirationRequired(), jwt.WithIssuedAt())
	return claims, err
}

func newSigner(t *testing.T, keys ...crypto.Signer) *sessionjwt.Signer {
	signer, err := sessionjwt.New(sessionjwt.Options{Keys: keys, Issuer: "issuer", Audience: "upstream", Template: "short"})
	must(t, err)
	return signer
}

func TestAnUpstreamVerifiesJWTsAcrossRotations(t *testing.T) {
	p256, err1 := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	p384, err2 := ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	_, edwards, err3 := ed25519.GenerateKey(rand.Reader)
	rsaKey, err4 := rsa.GenerateKey(rand.Reader, 2048)
	must(t, errors.Join(err1, err2, err3, err4))
	keys := []crypto.Signer{p256, p384, edwards, rsaKey}
	for i, key := range keys {
		a, signer, next := testapp.New(t, middleware.Config{Lifespan: 30 * time.Second}), newSigner(t, key), keys[(i+1)%len(keys)]
		a.Mux.Handle("/sessions/", oryapi.Public(a.Manager, oryapi.Options{Tokenizer: signer}))
		a.Mux.Handle("/plain/", http.StripPrefix("/plain", oryapi.Public(a.Manager, oryapi.Options{})))
		a.Mux.Handle("/gate", forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{Signer: signer}))
		u := a.Reauth(a.Reauth(a.TokenUser("alice"), "totp"), "totp")
		a.Do("GET /sessions/whoami?tokenize_as=other", u.Auth).Want(400, "tokenize_as").WantHeader("Ory-Error-Id", "")
		tokenized := func(path string) string {
			return testapp.Decode[struct{ Tokenized string }](a.Do("GET "+path, u.Auth).Want(200)).Tokenized
		}
		if tokenized("/sessions/whoami") != "" || tokenized("/plain/sessions/whoami?tokenize_as=short") != "" {
			t.Error("a token that nobody asked for")
		}
		for _, token := range []string{
			tokenized("/sessions/whoami?tokenize_as=short"),
			a.Do("GET /gate", u.Auth, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /").Header.Get("X-Session-Jwt"),
		} {
			c, err := verify(t, newSigner(t, next, key), token)
			got := fmt.Sprintln(c["sub"], c["sid"], c["acr"], c["amr"], c["auth_time"], c["exp"], c["nbf"] == c["iat"].(float64)-30, c["jti"] != nil, len(c))
			want := fmt.Sprintln("alice", u.ID, "aal2 [password totp]", float64(u.Session.AuthenticatedAt.Unix()), float64(u.Session.ExpiresAt.Unix()), true, true, 11)
			if err != nil || got != want {
				t.Errorf("%T: %v\ngot  %swant %s", key, err, got, want)
			}
			if _, err := verify(t, newSigner(t, next), token); err == nil {
				t.Error("a retired key still counts")
			}
			a.Do("GET /active", "Authorization: Bearer "+token).Want(401)
		}
	}
}
