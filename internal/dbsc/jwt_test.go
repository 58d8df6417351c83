package dbsc

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
)

// FuzzProof holds the parser against another implementation. It mutates whole JWTs, and also
// their headers' JSON, which base 64 would hide from the fuzzer.
func FuzzProof(f *testing.F) {
	ecKey, ecErr := ecdsa.GenerateKey(elliptic.P256(), nil)
	rsaKey, rsaErr := rsa.GenerateKey(nil, minRSABits)
	if err := errors.Join(ecErr, rsaErr); err != nil {
		f.Fatal(err)
	}
	for _, key := range []jose.SigningKey{{Algorithm: jose.ES256, Key: ecKey}, {Algorithm: jose.RS256, Key: rsaKey}} {
		jwt := signedElsewhere(f, key)
		header, rest, _ := strings.Cut(jwt, ".")
		headerJSON, _ := base64url.DecodeString(header)
		if !accepts(f, jwt) {
			f.Fatalf("a good %s proof was refused", key.Algorithm)
		}
		f.Add(`"`+jwt+`"`, "")
		f.Add(rest, string(headerJSON))
	}
	f.Add("e30.", `{"alg":"none","typ":"dbsc+jwt"}`)
	f.Fuzz(func(t *testing.T, field, headerJSON string) {
		if headerJSON != "" {
			field = base64url.EncodeToString([]byte(headerJSON)) + "." + field
		}
		if !accepts(t, field) {
			return
		}
		other, err := jose.ParseSignedCompact(unquote(field), []jose.SignatureAlgorithm{jose.ES256, jose.RS256})
		if err == nil {
			_, err = other.Verify(other.Signatures[0].Header.JSONWebKey)
		}
		if err != nil {
			t.Errorf("accepted, but go-jose says: %v", err)
		}
	})
}

func signedElsewhere(f *testing.F, key jose.SigningKey) string {
	signer, err := jose.NewSigner(key, (&jose.SignerOptions{EmbedJWK: true}).WithType("dbsc+jwt"))
	if err != nil {
		f.Fatal(err)
	}
	signed, err := signer.Sign([]byte(`{"jti":"c","authorization":"a"}`))
	if err != nil {
		f.Fatal(err)
	}
	jwt, err := signed.CompactSerialize()
	if err != nil {
		f.Fatal(err)
	}
	return jwt
}

// accepts also checks the size of any RSA key that gets as far as its signature.
func accepts(t testing.TB, field string) bool {
	p, err := parseJWT(field)
	if err != nil {
		return false
	}
	key, err := p.offeredKey()
	if err != nil {
		return false
	}
	der, _ := base64url.DecodeString(string(key))
	public, _ := x509.ParsePKIXPublicKey(der)
	if k, isRSA := public.(*rsa.PublicKey); isRSA && (k.N.BitLen() < 2048 || k.N.BitLen() > 4096 || p.header.Algorithm != "RS256") {
		t.Errorf("an RSA key of %d bits was offered for %s", k.N.BitLen(), p.header.Algorithm)
	}
	return key.hasSigned(p)
}
