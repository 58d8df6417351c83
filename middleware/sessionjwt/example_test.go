package sessionjwt_test

import (
	"crypto"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"log"
	"net/http/httptest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
	"github.com/sessiongate/sessiongate/store"
)

// This example signs a token for a session, and then verifies it as an upstream service would.
func Example() {
	// A real application loads its key, so that every instance signs with the same one.
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		log.Fatal(err)
	}

	signer, err := sessionjwt.New(sessionjwt.Options{
		Keys:     []crypto.Signer{key},
		Issuer:   "https://example.org",
		Audience: "billing",
	})
	if err != nil {
		log.Fatal(err)
	}

	// In a handler, the session comes from middleware.SessionFrom.
	token, err := signer.Sign(&store.Session{
		Active:    true,
		AAL:       store.AAL2,
		Identity:  store.Identity{ID: "alice"},
		ExpiresAt: time.Now().Add(time.Hour),
	})
	if err != nil {
		log.Fatal(err)
	}

	// The upstream fetches the public keys from wherever the application serves them.
	response := httptest.NewRecorder()
	signer.JWKS().ServeHTTP(response, httptest.NewRequest("GET", "/.well-known/jwks.json", nil))

	var keys jose.JSONWebKeySet
	if err := json.NewDecoder(response.Body).Decode(&keys); err != nil {
		log.Fatal(err)
	}

	// It verifies the signature, and then checks the issuer, the audience and the expiry.
	parsed, err := jwt.ParseSigned(token, []jose.SignatureAlgorithm{jose.EdDSA})
	if err != nil {
		log.Fatal(err)
	}

	var claims struct {
		jwt.Claims
		Level string `json:"acr"`
	}
	if err := parsed.Claims(keys, &claims); err != nil {
		log.Fatal(err)
	}

	expected := jwt.Expected{Issuer: "https://example.org", AnyAudience: jwt.Audience{"billing"}}
	if err := claims.Validate(expected); err != nil {
		log.Fatal(err)
	}

	fmt.Println("user:", claims.Subject)
	fmt.Println("level:", claims.Level)
	fmt.Println("valid for:", claims.Expiry.Time().Sub(claims.IssuedAt.Time()))
	// Output:
	// user: alice
	// level: aal2
	// valid for: 1m0s
}
