package cookie

import (
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"time"

	"github.com/gorilla/securecookie"
	"github.com/maypok86/otter/v2"

	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// maxCookieBytes is the size of the largest cookie that every browser keeps.
const maxCookieBytes = 4096

// The payload of a session cookie is one byte of version, eight bytes of expiry in Unix
// seconds, and the token.
const (
	formatVersion = 1
	expiryOffset  = 1
	tokenOffset   = expiryOffset + 8
)

// signatureLength is the number of base64 characters at the end of a cookie value that is
// sure to cover its HMAC-SHA256, including any padding.
const signatureLength = 46

// maxCachedCookies bounds the cache of verified cookies at about 6 MiB.
const maxCachedCookies = 1 << 15

// A Codec encodes and verifies the values of session cookies. They are in the format of
// gorilla/securecookie, with AES-256-CTR and HMAC-SHA256, under keys that HKDF derives from
// the application's secrets. A Codec is safe for concurrent use.
type Codec struct {
	name   string
	own    []*securecookie.SecureCookie // one for each secret, in the same order
	kratos []*securecookie.SecureCookie

	// cache spares a returning cookie the cost of decryption. Only cookies with a good
	// signature enter it, so forged ones displace nothing. Its keys and values hold only
	// hashes of credentials, so a heap dump of it yields neither a cookie nor a token.
	cache *otter.Cache[[32]byte, Verified]
	seed  maphash.Seed
}

// Verified is the content of a session cookie whose signature is good.
type Verified struct {
	Key store.TokenKey

	// expires is the session's expiry, in Unix seconds, at the time when the cookie was
	// written. It is zero if the cookie is in Kratos's format or under an old secret, so
	// that such a cookie is always outdated.
	expires int64
}

// Outdated reports whether the cookie should be written again for a session that expires at
// expiresAt. That is so if the cookie has another expiry, an old secret or Kratos's format.
func (v Verified) Outdated(expiresAt time.Time) bool {
	return v.expires != expiresAt.Unix()
}

// NewCodec returns a Codec for the cookie with the given name. It writes with the first secret,
// and reads with all of them.
func NewCodec(name string, secrets []string) (*Codec, error) {
	cache := otter.Must(&otter.Options[[32]byte, Verified]{
		MaximumSize: maxCachedCookies,
		// Do the cache's upkeep in the caller, so that a Codec starts no goroutines.
		Executor: func(fn func()) { fn() },
	})
	c := &Codec{
		name:  name,
		cache: cache,
		seed:  maphash.MakeSeed(),
	}

	for _, secret := range secrets {
		keys, err := hkdf.Key(sha256.New, []byte(secret), nil, "sessiongate cookie v1", 64)
		if err != nil {
			return nil, err
		}
		hashKey := keys[:32]
		blockKey := keys[32:]

		c.own = append(c.own, newSecureCookie(hashKey, blockKey))
		c.kratos = append(c.kratos, kratosCodecs(secret)...)
	}
	return c, nil
}

// newSecureCookie returns a codec for raw bytes. If blockKey is nil, it signs without encrypting.
func newSecureCookie(hashKey, blockKey []byte) *securecookie.SecureCookie {
	codec := securecookie.New(hashKey, blockKey)
	codec.MaxAge(0) // Ignore the cookie's timestamp: only the store decides when a session ends.
	codec.MaxLength(maxCookieBytes)
	codec.SetSerializer(securecookie.NopEncoder{})
	return codec
}

// Encode returns the cookie value for a token. The Codec must have a secret.
func (c *Codec) Encode(tok string, expiresAt time.Time) (string, error) {
	payload := []byte{formatVersion}
	payload = binary.BigEndian.AppendUint64(payload, uint64(expiresAt.Unix()))
	payload = append(payload, tok...)
	return c.own[0].Encode(c.name, payload)
}

// Verify returns the content of a cookie value, and reports whether the value is genuine. It
// does not check whether the session is live. A value that was verified recently is answered
// from the cache.
func (c *Codec) Verify(value string) (Verified, bool) {
	if len(value) > maxCookieBytes {
		return Verified{}, false
	}

	cacheKey := c.cacheKey(value)
	if verified, ok := c.cache.GetIfPresent(cacheKey); ok {
		return verified, true
	}

	// If the value does not decode, tok is empty and has no key.
	tok, expires := c.decode(value)
	key, ok := token.Key(tok)
	if !ok {
		return Verified{}, false
	}

	verified := Verified{Key: key, expires: expires}
	c.cache.Set(cacheKey, verified)
	return verified, true
}

// cacheKey returns a hash of value that costs one block of SHA-256, where hashing the whole
// value would cost four.
//
// The security of the key rests on the signature at the end of the value, which nobody can
// guess. The fast hash of the whole value serves only to tell a tampered copy from the original.
func (c *Codec) cacheKey(value string) [32]byte {
	signature := value[max(0, len(value)-signatureLength):]

	var block [8 + signatureLength]byte
	binary.BigEndian.PutUint64(block[:8], maphash.String(c.seed, value))
	copy(block[8:], signature)
	return sha256.Sum256(block[:])
}

// Token returns the token in a cookie value, or "" if the value is not genuine. Unlike
// [Codec.Verify], it decrypts the value every time.
func (c *Codec) Token(value string) string {
	tok, _ := c.decode(value)
	return tok
}

// decode returns the token in a cookie value, or "" if no secret opens the value. It returns
// the expiry only if Encode wrote the value under the first secret, and otherwise zero.
func (c *Codec) decode(value string) (tok string, expires int64) {
	var payload []byte
	for i, codec := range c.own {
		if err := codec.Decode(c.name, value, &payload); err != nil {
			continue
		}
		if len(payload) < tokenOffset || payload[0] != formatVersion {
			continue
		}

		if i == 0 {
			expires = int64(binary.BigEndian.Uint64(payload[expiryOffset:]))
		}
		return string(payload[tokenOffset:]), expires
	}
	return c.decodeKratos(value), 0
}
