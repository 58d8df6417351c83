// Package cookie finds, verifies and writes session cookies, and reads Kratos's. It may
// import store, internal/token and internal/caching.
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

const (
	maxValueBytes   = 4096
	signatureLength = 46 // of an HMAC-SHA256 at the end of base 64 text, with padding
	// The payload is the version, the expiry in Unix seconds, and the token.
	formatVersion = 1
	tokenOffset   = 1 + 8
	// verifiedCookies bounds the memory for verifications at about 6 MiB.
	verifiedCookies = 1 << 15
)

// Codec writes securecookie values: AES-256-CTR and HMAC-SHA256, with keys from HKDF. It is safe
// for concurrent use.
type Codec struct {
	name   string
	own    []*securecookie.SecureCookie // one per secret
	kratos []*securecookie.SecureCookie
	// verified holds only cookies that we signed, so forged ones displace nothing. It
	// holds hashes, so a heap dump yields no credential.
	verified *otter.Cache[[32]byte, Verified]
	seed     maphash.Seed
}

// Verified is what a cookie with a good signature says.
type Verified struct {
	Key store.TokenKey
	// expires is the session's expiry when the cookie was written. It is zero for a
	// cookie in Kratos's format or under an old secret.
	expires int64
}

// Outdated reports whether Encode would now say something else of the session.
func (v Verified) Outdated(expiresAt time.Time) bool { return v.expires != expiresAt.Unix() }

// NewCodec returns a codec that writes with the first secret and reads with all.
func NewCodec(name string, secrets []string) (*Codec, error) {
	c := &Codec{name: name, seed: maphash.MakeSeed(), verified: otter.Must(&otter.Options[[32]byte, Verified]{
		MaximumSize: verifiedCookies,
		Executor:    func(fn func()) { fn() }, // no goroutines
	})}
	for _, secret := range secrets {
		keys, err := hkdf.Key(sha256.New, []byte(secret), nil, "sessiongate cookie v1", 64)
		if err != nil {
			return nil, err
		}
		c.own = append(c.own, newSecureCookie(keys[:32], keys[32:]))
		c.kratos = append(c.kratos, kratosCodecs(secret)...)
	}
	return c, nil
}

func newSecureCookie(hashKey, blockKey []byte) *securecookie.SecureCookie {
	// Only the store decides expiry, so the timestamp is not checked.
	return securecookie.New(hashKey, blockKey).MaxAge(0).MaxLength(maxValueBytes).SetSerializer(securecookie.NopEncoder{})
}

// Encode returns the cookie value for a token.
func (c *Codec) Encode(tok string, expiresAt time.Time) (string, error) {
	payload := binary.BigEndian.AppendUint64([]byte{formatVersion}, uint64(expiresAt.Unix()))
	return c.own[0].Encode(c.name, append(payload, tok...))
}

// Verify checks a cookie value, from memory if it has been seen lately.
func (c *Codec) Verify(value string) (Verified, bool) {
	if len(value) > maxValueBytes {
		return Verified{}, false
	}
	digest := c.digest(value)
	if v, ok := c.verified.GetIfPresent(digest); ok {
		return v, true
	}
	tok, expires := c.decode(value)
	key, ok := token.Key(tok)
	if !ok {
		return Verified{}, false
	}
	v := Verified{key, expires}
	c.verified.Set(digest, v)
	return v, true
}

// digest hashes one block in place of four. The value ends in its signature, which
// nobody can guess, and the quick hash of the rest only tells a tampered copy apart.
func (c *Codec) digest(value string) [32]byte {
	var block [8 + signatureLength]byte
	binary.BigEndian.PutUint64(block[:], maphash.String(c.seed, value))
	copy(block[8:], value[max(0, len(value)-signatureLength):])
	return sha256.Sum256(block[:])
}

// Token returns the token in a value that has passed Verify.
func (c *Codec) Token(value string) string {
	tok, _ := c.decode(value)
	return tok
}

func (c *Codec) decode(value string) (tok string, expires int64) {
	var payload []byte
	for i, codec := range c.own {
		if codec.Decode(c.name, value, &payload) != nil || len(payload) < tokenOffset || payload[0] != formatVersion {
			continue
		}
		if i == 0 {
			expires = int64(binary.BigEndian.Uint64(payload[1:]))
		}
		return string(payload[tokenOffset:]), expires
	}
	return c.decodeKratos(value), 0
}
