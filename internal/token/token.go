// Package token makes session tokens and turns them into store keys. It may import store.
package token

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/store"
)

// Limits on the length of any token, ours or imported.
const (
	MinLength = 16
	MaxLength = 512
)

// One of ours is the prefix, then the owner and 128 random bits, in base 62. At 54
// bytes it fits one SHA-256 block, and cannot be mistaken for Kratos's 39.
const (
	prefix     = "ory_st_sg1"
	wordLength = 11 // digits for 64 bits
	ownLength  = len(prefix) + 4*wordLength
	digits     = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	base       = uint64(len(digits))
)

// rank is each allowed byte's value plus one, and zero for every other.
var rank = func() (table [256]byte) {
	for i, c := range []byte(digits + "_-") {
		table[c] = byte(i + 1)
	}
	return table
}()

// New returns a fresh token for one of owner's sessions, and its key.
func New(owner store.Owner) (string, store.TokenKey) {
	var random [16]byte
	_, _ = rand.Read(random[:]) // never fails
	return From(owner, random)
}

// From is New with secret bits that the caller has derived.
func From(owner store.Owner, secret [16]byte) (string, store.TokenKey) {
	raw := slices.Concat(owner[:], secret[:])
	text := make([]byte, ownLength)
	copy(text, prefix)
	for w := range 4 {
		word := binary.BigEndian.Uint64(raw[8*w:])
		for i := wordLength - 1; i >= 0; i-- {
			text[len(prefix)+w*wordLength+i] = digits[word%base]
			word /= base
		}
	}
	return string(text), store.TokenKey{Owner: owner, Hash: sha256.Sum256(text)}
}

// Key returns the key under which a store may know token. It fails unless token is
// MinLength to MaxLength letters, digits, underscores and hyphens.
func Key(token string) (key store.TokenKey, ok bool) {
	if len(token) < MinLength || len(token) > MaxLength {
		return key, false
	}
	for i := range len(token) {
		if rank[token[i]] == 0 {
			return key, false
		}
	}
	var onStack [64]byte
	key.Hash = sha256.Sum256(append(onStack[:0], token...))
	if len(token) == ownLength && strings.HasPrefix(token, prefix) {
		// Digits out of range give some other owner, under whom the hash is unknown.
		var high, low uint64
		for i := len(prefix); i < len(prefix)+wordLength; i++ {
			high = high*base + uint64(rank[token[i]]-1)
			low = low*base + uint64(rank[token[i+wordLength]]-1)
		}
		binary.BigEndian.PutUint64(key.Owner[:], high)
		binary.BigEndian.PutUint64(key.Owner[8:], low)
	}
	return key, true
}

// HasOryPrefix reports whether text begins as our tokens and those of today's Kratos do.
func HasOryPrefix(text string) bool { return strings.HasPrefix(text, "ory_st_") }
