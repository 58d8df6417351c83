package dbsc

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"math/big"
	"slices"
)

const (
	es256 = "ES256"
	rs256 = "RS256"

	p256Size = 32 // bytes in a coordinate, and in half a signature
	// A shorter modulus is weak, and a longer one makes a signature dear to check.
	minRSABits, maxRSABits = 2048, 4096
)

// jwk is a key as in RFC 7517.
type jwk struct {
	Type      string `json:"kty"`
	Algorithm string `json:"alg"`
	Curve     string `json:"crv"`
	X         string `json:"x"`
	Y         string `json:"y"`
	Modulus   string `json:"n"`
	Exponent  string `json:"e"`
	Private   string `json:"d"`
}

// deviceKey is a public key as a session stores it: PKIX, in base 64.
type deviceKey string

// offeredKey returns the key in a registration.
func (p *proof) offeredKey() (deviceKey, error) {
	var public crypto.PublicKey
	var err error
	switch k, algorithm := p.header.Key, p.header.Algorithm; {
	case k == nil:
		err = errors.New("the proof has no jwk")
	case k.Private != "":
		err = errors.New("the jwk holds its private key")
	case k.Algorithm != "" && k.Algorithm != algorithm:
		err = errors.New("the jwk is for another alg")
	case algorithm == es256 && k.Type == "EC" && k.Curve == "P-256":
		public, err = k.p256()
	case algorithm == rs256 && k.Type == "RSA":
		public, err = k.rsa()
	default:
		err = errors.New("the jwk does not fit the proof's alg")
	}
	if err != nil {
		return "", err
	}
	der, err := x509.MarshalPKIXPublicKey(public)
	return deviceKey(encoding.EncodeToString(der)), err
}

func (k *jwk) p256() (*ecdsa.PublicKey, error) {
	x, xErr := encoding.DecodeString(k.X)
	y, yErr := encoding.DecodeString(k.Y)
	const uncompressed = 4
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{uncompressed}, x, y))
	if errors.Join(xErr, yErr, err) != nil || len(x) != p256Size {
		return nil, errors.New("the jwk is not a point on P-256")
	}
	return key, nil
}

func (k *jwk) rsa() (*rsa.PublicKey, error) {
	modulus, modulusErr := encoding.DecodeString(k.Modulus)
	exponent, exponentErr := encoding.DecodeString(k.Exponent)
	n, e := new(big.Int).SetBytes(modulus), new(big.Int).SetBytes(exponent)
	switch {
	case modulusErr != nil || exponentErr != nil || e.BitLen() > 31: // verifying checks the rest
		return nil, errors.New("the jwk is not an RSA key")
	case n.BitLen() < minRSABits || n.BitLen() > maxRSABits:
		return nil, errors.New("the RSA key is not of 2,048 to 4,096 bits")
	}
	return &rsa.PublicKey{N: n, E: int(e.Int64())}, nil
}

// signed reports whether this key signed p. The key decides the algorithm, and p must agree.
func (k deviceKey) signed(p *proof) bool {
	der, _ := encoding.DecodeString(string(k))
	public, _ := x509.ParsePKIXPublicKey(der) // a damaged key has signed nothing
	digest := sha256.Sum256([]byte(p.signedText))
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return p.header.Algorithm == es256 && len(p.signature) == 2*p256Size &&
			ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(p.signature[:p256Size]), new(big.Int).SetBytes(p.signature[p256Size:]))
	case *rsa.PublicKey:
		return p.header.Algorithm == rs256 && rsa.VerifyPKCS1v15(public, crypto.SHA256, digest[:], p.signature) == nil
	}
	return false
}
