package sessionjwt

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"
	"reflect"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"
)

const minRSABits = 2048

var errUnsupportedKey = errors.New("is not a P-256, P-384, Ed25519 or RSA key")

// publicKeySet returns the public halves of keys in the same order, without duplicates.
func publicKeySet(keys []crypto.Signer) (jose.JSONWebKeySet, error) {
	var set jose.JSONWebKeySet
	for i, key := range keys {
		public, err := publicJWK(key)
		if err != nil {
			return jose.JSONWebKeySet{}, fmt.Errorf("sessionjwt: Options.Keys[%d] %w", i, err)
		}

		if len(set.Key(public.KeyID)) == 0 {
			set.Keys = append(set.Keys, public)
		}
	}
	return set, nil
}

// publicJWK returns the public half of key, with its thumbprint as its id. Its errors are worded
// to follow the name of the key.
func publicJWK(key crypto.Signer) (jose.JSONWebKey, error) {
	// The Public method panics on a nil pointer, and on an Ed25519 key that is too short.
	if key == nil || reflect.ValueOf(key).IsZero() {
		return jose.JSONWebKey{}, errors.New("is nil")
	}
	if private, ok := key.(ed25519.PrivateKey); ok && len(private) != ed25519.PrivateKeySize {
		return jose.JSONWebKey{}, errors.New("is not a whole Ed25519 key")
	}

	public := key.Public()
	algorithm, err := algorithmFor(public)
	if err != nil {
		return jose.JSONWebKey{}, err
	}

	jwk := jose.JSONWebKey{
		Key:       public,
		Algorithm: string(algorithm),
		Use:       "sig",
	}
	if !jwk.Valid() {
		return jose.JSONWebKey{}, errUnsupportedKey
	}

	thumbprint, err := jwk.Thumbprint(crypto.SHA256)
	if err != nil {
		return jose.JSONWebKey{}, err
	}
	jwk.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return jwk, nil
}

// algorithmFor returns the signature algorithm for a key, or an error if the key is weak or
// unsupported.
func algorithmFor(public crypto.PublicKey) (jose.SignatureAlgorithm, error) {
	switch key := public.(type) {
	case *ecdsa.PublicKey:
		switch key.Curve {
		case elliptic.P256():
			return jose.ES256, nil
		case elliptic.P384():
			return jose.ES384, nil
		}

	case ed25519.PublicKey:
		return jose.EdDSA, nil

	case *rsa.PublicKey:
		if key.N == nil || key.N.BitLen() < minRSABits {
			return "", errors.New("is an RSA key of fewer than 2,048 bits")
		}
		return jose.RS256, nil
	}
	return "", errUnsupportedKey
}

// newJOSESigner returns a signer that signs with key, and names its public half in each JWT's header.
func newJOSESigner(key crypto.Signer, public jose.JSONWebKey) (jose.Signer, error) {
	signingKey := jose.SigningKey{
		Algorithm: jose.SignatureAlgorithm(public.Algorithm),
		Key:       cryptosigner.Opaque(key),
	}

	var opts jose.SignerOptions
	opts.WithType("JWT")
	opts.WithHeader("kid", public.KeyID)

	return jose.NewSigner(signingKey, &opts)
}
