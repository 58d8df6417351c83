package cookie

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"time"
)

// Sealer encrypts and authenticates small payloads, with AES-256-GCM and keys that serve
// one purpose alone.
type Sealer []cipher.AEAD // one per secret

// NewSealer returns a Sealer that seals with the first secret and opens with all.
func NewSealer(secrets []string, purpose string) (s Sealer, err error) {
	for _, secret := range secrets {
		key, err := hkdf.Key(sha256.New, []byte(secret), nil, "sessiongate "+purpose, 32)
		if err != nil {
			return nil, err
		}
		aead, err := NewAEAD(key)
		if err != nil {
			return nil, err
		}
		s = append(s, aead)
	}
	return s, nil
}

// NewAEAD returns AES-GCM that chooses its own nonces.
func NewAEAD(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Opened is what a sealed text holds.
type Opened struct {
	Payload []byte
	Expires time.Time
	secret  int // which one sealed it
}

// Expired reports whether the text's time is up.
func (o Opened) Expired() bool { return !time.Now().Before(o.Expires) }

// A sealed text is base 64 of the encrypted expiry, in Unix milliseconds, and payload.
const expirySize = 8

var sealedEncoding = base64.RawURLEncoding.Strict()

// Seal returns text that opens only beside the same context.
func (s Sealer) Seal(payload, context []byte, expires time.Time) string {
	plain := append(binary.BigEndian.AppendUint64(nil, uint64(expires.UnixMilli())), payload...)
	return sealedEncoding.EncodeToString(s[0].Seal(nil, nil, plain, context))
}

// Open fails for anything that Seal did not return. It leaves the expiry to the caller.
func (s Sealer) Open(text string, context []byte) (Opened, bool) { return s.openIn(nil, text, context) }

// openIn allocates nothing if room can hold the text twice. The payload may point into room.
func (s Sealer) openIn(room []byte, text string, context []byte) (Opened, bool) {
	if len(text) > maxValueBytes {
		return Opened{}, false
	}
	sealed, err := sealedEncoding.AppendDecode(room[:0], []byte(text))
	if err != nil {
		return Opened{}, false
	}
	for i, aead := range s {
		if plain, err := aead.Open(sealed[len(sealed):], nil, sealed, context); err == nil && len(plain) >= expirySize {
			return Opened{plain[expirySize:], time.UnixMilli(int64(binary.BigEndian.Uint64(plain))), i}, true
		}
	}
	return Opened{}, false
}
