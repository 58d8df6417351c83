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

// A Sealer encrypts and authenticates small payloads with AES-256-GCM. It has one cipher for
// each of the application's secrets, and is safe for concurrent use.
//
// The plaintext is eight bytes of expiry in Unix milliseconds, followed by the payload. The
// sealed text is the ciphertext in base64url.
type Sealer []cipher.AEAD

// expirySize is the number of bytes that precede the payload in the plaintext.
const expirySize = 8

var sealedEncoding = base64.RawURLEncoding.Strict()

// NewSealer returns a Sealer that seals with the first secret, and opens with all of them. Its
// keys are derived from purpose, so a text that was sealed for one purpose opens for no other.
func NewSealer(secrets []string, purpose string) (Sealer, error) {
	var s Sealer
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

// NewAEAD returns an AES-GCM cipher that generates a random nonce for each message. Pass a nil
// nonce to its Seal and Open methods.
func NewAEAD(key []byte) (cipher.AEAD, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Opened is the content of a sealed text.
type Opened struct {
	Payload []byte
	Expires time.Time

	// SecretIndex says which of the application's secrets sealed the text.
	SecretIndex int
}

// Expired reports whether the text's expiry has been reached.
func (o Opened) Expired() bool {
	return !time.Now().Before(o.Expires)
}

// Seal encrypts payload and expires. The resulting text does not contain additionalData, but
// opens only if [Sealer.Open] is given the same bytes. The Sealer must have a secret.
func (s Sealer) Seal(payload, additionalData []byte, expires time.Time) string {
	plaintext := binary.BigEndian.AppendUint64(nil, uint64(expires.UnixMilli()))
	plaintext = append(plaintext, payload...)

	ciphertext := s[0].Seal(nil, nil, plaintext, additionalData)
	return sealedEncoding.EncodeToString(ciphertext)
}

// Open decrypts text. It reports false unless [Sealer.Seal] returned text for the same
// additionalData, and for a text that is too long for a cookie. Open does not check the expiry:
// the caller must do that.
func (s Sealer) Open(text string, additionalData []byte) (Opened, bool) {
	return s.openWithBuffer(nil, text, additionalData)
}

// OpenLong is like [Sealer.Open] for a text of any length. The caller must have bounded that length.
func (s Sealer) OpenLong(text string, additionalData []byte) (Opened, bool) {
	return s.decrypt(nil, text, additionalData)
}

// openWithBuffer is like Open, but allocates nothing if buf can hold both the ciphertext and the
// plaintext. The payload that it returns may point into buf.
func (s Sealer) openWithBuffer(buf []byte, text string, additionalData []byte) (Opened, bool) {
	if len(text) > maxCookieBytes {
		return Opened{}, false
	}
	return s.decrypt(buf, text, additionalData)
}

func (s Sealer) decrypt(buf []byte, text string, additionalData []byte) (Opened, bool) {
	ciphertext, err := sealedEncoding.AppendDecode(buf[:0], []byte(text))
	if err != nil {
		return Opened{}, false
	}

	// Do not decrypt in place. A failed attempt would destroy the ciphertext before the next
	// secret is tried.
	spare := ciphertext[len(ciphertext):]
	for i, aead := range s {
		plaintext, err := aead.Open(spare, nil, ciphertext, additionalData)
		if err != nil || len(plaintext) < expirySize {
			continue
		}

		expires := int64(binary.BigEndian.Uint64(plaintext))
		return Opened{
			Payload:     plaintext[expirySize:],
			Expires:     time.UnixMilli(expires),
			SecretIndex: i,
		}, true
	}
	return Opened{}, false
}
