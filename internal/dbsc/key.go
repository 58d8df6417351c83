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

// These are the signature algorithms that a browser may use.
const (
	es256 = "ES256"
	rs256 = "RS256"
)

// p256Size is the number of bytes in a coordinate on P-256, and in each half of a signature.
const p256Size = 32

// A shorter RSA modulus is weak, and a longer one makes a signature expensive to verify.
const (
	minRSABits = 2048
	maxRSABits = 4096
)

// A deviceKey is a device's public key in the form that a session stores: PKIX, in base64url.
type deviceKey string

// offeredKey returns the key in the header of a registration. It does not check that the key
// signed the JWT.
func (jwt *signedJWT) offeredKey() (deviceKey, error) {
	if jwt.header.Key == nil {
		return "", errors.New("the proof has no jwk")
	}

	public, err := jwt.header.Key.publicKey(jwt.header.Algorithm)
	if err != nil {
		return "", err
	}

	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return "", err
	}
	return deviceKey(base64url.EncodeToString(der)), nil
}

// hasSigned reports whether k made the signature of jwt. The type of the key decides the
// algorithm, and the JWT's header must agree with it.
func (k deviceKey) hasSigned(jwt *signedJWT) bool {
	der, err := base64url.DecodeString(string(k))
	if err != nil {
		return false
	}
	public, err := x509.ParsePKIXPublicKey(der)
	if err != nil {
		return false
	}

	digest := sha256.Sum256([]byte(jwt.signingInput))
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return jwt.header.Algorithm == es256 && verifyES256(public, digest[:], jwt.signature)
	case *rsa.PublicKey:
		return jwt.header.Algorithm == rs256 && verifyRS256(public, digest[:], jwt.signature)
	default:
		return false
	}
}

// verifyES256 verifies a signature in the form that JWTs use: r followed by s, without ASN.1.
func verifyES256(key *ecdsa.PublicKey, digest, signature []byte) bool {
	if len(signature) != 2*p256Size {
		return false
	}

	r := new(big.Int).SetBytes(signature[:p256Size])
	s := new(big.Int).SetBytes(signature[p256Size:])
	return ecdsa.Verify(key, digest, r, s)
}

func verifyRS256(key *rsa.PublicKey, digest, signature []byte) bool {
	return rsa.VerifyPKCS1v15(key, crypto.SHA256, digest, signature) == nil
}

// A jwk is a JSON Web Key, as defined in RFC 7517.
type jwk struct {
	Type      string `json:"kty"`
	Algorithm string `json:"alg"`
	Private   string `json:"d"`

	// These members describe an elliptic-curve key.
	Curve string `json:"crv"`
	X     string `json:"x"`
	Y     string `json:"y"`

	// These members describe an RSA key.
	Modulus  string `json:"n"`
	Exponent string `json:"e"`
}

// publicKey returns the key that k describes, or an error if it is not fit for algorithm.
func (k *jwk) publicKey(algorithm string) (crypto.PublicKey, error) {
	if k.Private != "" {
		return nil, errors.New("the jwk holds its private key")
	}
	if k.Algorithm != "" && k.Algorithm != algorithm {
		return nil, errors.New("the jwk is for another alg")
	}

	switch {
	case algorithm == es256 && k.Type == "EC" && k.Curve == "P-256":
		return k.p256Key()
	case algorithm == rs256 && k.Type == "RSA":
		return k.rsaKey()
	default:
		return nil, errors.New("the jwk does not fit the proof's alg")
	}
}

var (
	errNotP256 = errors.New("the jwk is not a point on P-256")
	errNotRSA  = errors.New("the jwk is not an RSA key")
)

func (k *jwk) p256Key() (*ecdsa.PublicKey, error) {
	x, err := base64url.DecodeString(k.X)
	if err != nil || len(x) != p256Size {
		return nil, errNotP256
	}
	y, err := base64url.DecodeString(k.Y)
	if err != nil || len(y) != p256Size {
		return nil, errNotP256
	}

	const uncompressed = 4 // the first byte of a point that has both coordinates, in SEC 1
	point := slices.Concat([]byte{uncompressed}, x, y)
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	if err != nil {
		return nil, errNotP256
	}
	return key, nil
}

func (k *jwk) rsaKey() (*rsa.PublicKey, error) {
	modulus, err := base64url.DecodeString(k.Modulus)
	if err != nil {
		return nil, errNotRSA
	}
	exponent, err := base64url.DecodeString(k.Exponent)
	if err != nil {
		return nil, errNotRSA
	}

	// The exponent must fit an int. Package rsa checks it further when it verifies a signature.
	e := new(big.Int).SetBytes(exponent)
	if e.BitLen() > 31 {
		return nil, errNotRSA
	}

	n := new(big.Int).SetBytes(modulus)
	if n.BitLen() < minRSABits || n.BitLen() > maxRSABits {
		return nil, errors.New("the RSA key is not of 2,048 to 4,096 bits")
	}
	return &rsa.PublicKey{N: n, E: int(e.Int64())}, nil
}
