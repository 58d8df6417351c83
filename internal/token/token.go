// Package token generates session tokens, and turns a token into the key under which a store
// knows its session. A store sees only the key, never the token.
//
// It may import store.
package token

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"strings"

	"github.com/sessiongate/sessiongate/store"
)

// MinLength and MaxLength limit the length of any token, whether it was generated here or
// imported from another system.
const (
	MinLength = 16
	MaxLength = 512
)

// A generated token is the prefix followed by four 64-bit words in base 62. The first two
// words are the session's owner, and the last two are secret. At 54 bytes the token fits one
// SHA-256 block, and cannot be mistaken for a Kratos token, which has 39.
const (
	prefix          = "ory_st_sg1"
	wordLength      = 11 // the number of digits that 64 bits need
	generatedLength = len(prefix) + 4*wordLength

	digits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	base   = uint64(len(digits))
)

// alphabet holds the bytes that any token may contain.
const alphabet = digits + "_-"

// position maps each byte to its position in alphabet, counting from one. It maps a byte that
// is not in alphabet to zero.
var position = func() (table [256]byte) {
	for i, c := range []byte(alphabet) {
		table[c] = byte(i + 1)
	}
	return table
}()

// New returns a random token for a session of owner, and the token's key.
func New(owner store.Owner) (string, store.TokenKey) {
	var secret [16]byte
	_, _ = rand.Read(secret[:]) // rand.Read never fails.
	return From(owner, secret)
}

// From is like [New], but takes the secret bits from the caller, who must make sure that
// they cannot be guessed.
func From(owner store.Owner, secret [16]byte) (string, store.TokenKey) {
	text := make([]byte, 0, generatedLength)
	text = append(text, prefix...)
	text = appendWord(text, binary.BigEndian.Uint64(owner[:8]))
	text = appendWord(text, binary.BigEndian.Uint64(owner[8:]))
	text = appendWord(text, binary.BigEndian.Uint64(secret[:8]))
	text = appendWord(text, binary.BigEndian.Uint64(secret[8:]))

	return string(text), store.TokenKey{Owner: owner, Hash: sha256.Sum256(text)}
}

// appendWord appends word to text as wordLength digits, the most significant first.
func appendWord(text []byte, word uint64) []byte {
	var encoded [wordLength]byte
	for i := wordLength - 1; i >= 0; i-- {
		encoded[i] = digits[word%base]
		word /= base
	}
	return append(text, encoded[:]...)
}

// Key returns the key under which a store would know token. The key's Owner is zero unless
// the token has the form that [New] generates.
//
// Key reports false unless token consists of [MinLength] to [MaxLength] letters, digits,
// underscores and hyphens.
func Key(token string) (key store.TokenKey, ok bool) {
	if !isWellFormed(token) {
		return store.TokenKey{}, false
	}

	// The buffer lets a token of the usual length be hashed without an allocation.
	var buf [64]byte
	key.Hash = sha256.Sum256(append(buf[:0], token...))

	if len(token) == generatedLength && strings.HasPrefix(token, prefix) {
		key.Owner = parseOwner(token[len(prefix):])
	}
	return key, true
}

func isWellFormed(token string) bool {
	if len(token) < MinLength || len(token) > MaxLength {
		return false
	}

	for i := range len(token) {
		if position[token[i]] == 0 {
			return false
		}
	}
	return true
}

// parseOwner decodes the first two words of a well-formed token whose prefix has been removed.
//
// It need not reject an overflow or a byte that is not a digit. New generates no such token,
// so whichever owner comes out has no session with the token's hash.
func parseOwner(words string) store.Owner {
	var high, low uint64
	for i := range wordLength {
		high = high*base + uint64(position[words[i]]-1)
		low = low*base + uint64(position[words[wordLength+i]]-1)
	}

	var owner store.Owner
	binary.BigEndian.PutUint64(owner[:8], high)
	binary.BigEndian.PutUint64(owner[8:], low)
	return owner
}

// HasOryPrefix reports whether text begins with "ory_st_", as generated tokens and those of
// recent versions of Kratos do.
func HasOryPrefix(text string) bool {
	return strings.HasPrefix(text, "ory_st_")
}
