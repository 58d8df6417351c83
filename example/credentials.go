package main

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pquerna/otp/hotp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"golang.org/x/crypto/argon2"
)

const totpPeriod = 30 // seconds

type passwordHash struct{ Salt, Key []byte }

// Each hash takes 19 MiB, so only a few run at once.
var hashing = make(chan struct{}, 4)

func deriveKey(password string, salt []byte) []byte {
	hashing <- struct{}{}
	defer func() { <-hashing }()
	return argon2.IDKey([]byte(password), salt, 2, 19*1024, 1, 32)
}

func newPasswordHash(password string) (passwordHash, error) {
	if utf8.RuneCountInString(password) < 8 {
		return passwordHash{}, mistake{http.StatusBadRequest, "A password needs at least 8 characters."}
	}
	salt := []byte(rand.Text())
	return passwordHash{salt, deriveKey(password, salt)}, nil
}

// matches takes as long for an unknown account as for a known one.
func (h passwordHash) matches(password string) bool {
	return subtle.ConstantTimeCompare(deriveKey(password, h.Salt), h.Key) == 1
}

// lookupCodes are derived from the form that made them, so a double click shows the same ones.
func (acct account) lookupCodes(sub submission) (codes []string) {
	for i := range 8 {
		codes = append(codes, strings.ToLower(acct.LastForm.derive(sub, fmt.Sprint("lookup code ", i))[:12]))
	}
	return codes
}

func (acct *account) addLookupCodes(sub submission) {
	for _, code := range acct.lookupCodes(sub) {
		acct.LookupCodes = append(acct.LookupCodes, hashLookupCode(code))
	}
}

// plainCode undoes the ways in which people group and capitalise a code.
func plainCode(code string) string {
	return strings.ToLower(strings.Join(strings.FieldsFunc(code, func(c rune) bool { return unicode.IsSpace(c) || c == '-' }), ""))
}

func hashLookupCode(code string) string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(plainCode(code))))
}

func (acct *account) useLookupCode(code string) error {
	i := slices.Index(acct.LookupCodes, hashLookupCode(code))
	if i < 0 {
		return login.ErrWrong
	}
	acct.LookupCodes = slices.Delete(acct.LookupCodes, i, i+1)
	return nil
}

// useTOTPCode allows a step of clock drift, and takes each step once.
func (acct *account) useTOTPCode(code string) error {
	now := time.Now().Unix() / totpPeriod
	for step := max(now-1, acct.LastTOTPStep+1); step <= now+1 && acct.TOTPSecret != ""; step++ {
		if hotp.Validate(plainCode(code), uint64(step), acct.TOTPSecret) {
			acct.LastTOTPStep = step
			return nil
		}
	}
	return login.ErrWrong
}
