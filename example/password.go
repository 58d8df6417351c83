package main

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"
)

const (
	// minPasswordLength is counted in characters, not in bytes.
	minPasswordLength = 8

	// maxPasswordBytes is the size of the longest password that the login page accepts.
	maxPasswordBytes = 4096
)

// These are the parameters of Argon2id.
const (
	argonIterations = 2
	argonMemoryKiB  = 19 * 1024
	argonThreads    = 1
	argonKeyBytes   = 32
)

// maxConcurrentHashes limits the memory that hashing uses, since each hash takes 19 MiB.
const maxConcurrentHashes = 4

// hashSemaphore holds one element for each hash that is being computed.
var hashSemaphore = make(chan struct{}, maxConcurrentHashes)

// A passwordHash is the form in which a password is stored.
type passwordHash struct {
	Salt []byte
	Key  []byte
}

// newPasswordHash hashes a new password. It returns a [userError] if the password is too short, or
// if nobody could sign in with it.
func newPasswordHash(password string) (passwordHash, error) {
	if utf8.RuneCountInString(password) < minPasswordLength {
		return passwordHash{}, newUserError(http.StatusBadRequest, "A password needs at least 8 characters.")
	}
	if len(password) > maxPasswordBytes || !utf8.ValidString(password) {
		return passwordHash{}, newUserError(http.StatusBadRequest, "A password must be text of at most 4,096 bytes.")
	}

	salt := []byte(rand.Text())
	return passwordHash{Salt: salt, Key: deriveKey(password, salt)}, nil
}

// matches reports whether h is the hash of password. The zero passwordHash of an unknown account
// matches nothing, but takes as long to check, so timing does not reveal which accounts exist.
func (h passwordHash) matches(password string) bool {
	key := deriveKey(password, h.Salt)
	return subtle.ConstantTimeCompare(key, h.Key) == 1
}

func deriveKey(password string, salt []byte) []byte {
	hashSemaphore <- struct{}{}
	defer func() { <-hashSemaphore }()

	return argon2.IDKey([]byte(password), salt, argonIterations, argonMemoryKiB, argonThreads, argonKeyBytes)
}
