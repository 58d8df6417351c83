package main

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/pquerna/otp/hotp"

	"github.com/sessiongate/sessiongate/middleware/login"
)

const (
	// totpStepSeconds is how long an authenticator app shows each code.
	totpStepSeconds = 30

	// totpDriftSteps is how far the app's clock may be ahead of ours, or behind it.
	totpDriftSteps = 1

	lookupCodeCount  = 8
	lookupCodeLength = 12
)

// lookupCodes returns the recovery codes that sub creates. They are derived from the submission rather
// than drawn at random, so that both requests of a double click show the same codes.
// The submission must be the last one that changed the account.
func (acct account) lookupCodes(sub submission) []string {
	var codes []string
	for i := range lookupCodeCount {
		secret := acct.LastForm.derive(sub, fmt.Sprint("lookup code ", i))
		codes = append(codes, strings.ToLower(secret[:lookupCodeLength]))
	}
	return codes
}

// addLookupCodes adds the hashes of the recovery codes that sub creates to the account.
func (acct *account) addLookupCodes(sub submission) {
	for _, code := range acct.lookupCodes(sub) {
		acct.LookupCodes = append(acct.LookupCodes, acct.hashLookupCode(code))
	}

	acct.CodeSet = rand.Text()
	acct.OutOfCodes = false
}

// useLookupCode removes code from the account. It returns [login.ErrWrong] if the account
// does not have that code.
func (acct *account) useLookupCode(code string) error {
	hashes := []string{acct.hashLookupCode(code), unsaltedHash(code)}
	i := slices.IndexFunc(acct.LookupCodes, func(stored string) bool {
		return slices.Contains(hashes, stored)
	})
	if i < 0 {
		return login.ErrWrong
	}

	acct.LookupCodes = slices.Delete(acct.LookupCodes, i, i+1)
	acct.OutOfCodes = len(acct.LookupCodes) == 0
	return nil
}

// useTOTPCode checks a code from the authenticator app, and records its time step so that the code
// cannot be used again. It returns [login.ErrWrong] if the code is wrong or has been used.
func (acct *account) useTOTPCode(code string) error {
	if acct.TOTPSecret == "" {
		return login.ErrWrong
	}

	currentStep := time.Now().Unix() / totpStepSeconds
	firstStep := max(currentStep-totpDriftSteps, acct.LastTOTPStep+1)
	lastStep := currentStep + totpDriftSteps

	for step := firstStep; step <= lastStep; step++ {
		if hotp.Validate(normalizeCode(code), uint64(step), acct.TOTPSecret) {
			acct.LastTOTPStep = step
			return nil
		}
	}
	return login.ErrWrong
}

// hashLookupCode hashes a code as slowly as a password, because a code is short enough to be guessed
// by someone who has stolen the table. The salt is the account's id, which is random. All of the
// account's codes share it, so that checking a code takes only one hash.
func (acct account) hashLookupCode(code string) string {
	key := deriveKey(normalizeCode(code), []byte(acct.ID))
	return "argon2id:" + hex.EncodeToString(key)
}

// unsaltedHash is the form in which older versions of the example stored a code. Such codes are
// still accepted until the user replaces them. A new application does not need this function.
func unsaltedHash(code string) string {
	sum := sha256.Sum256([]byte(normalizeCode(code)))
	return hex.EncodeToString(sum[:])
}

// normalizeCode removes the spaces and hyphens with which people group a code, and lowers its case.
func normalizeCode(code string) string {
	groups := strings.FieldsFunc(code, func(c rune) bool {
		return unicode.IsSpace(c) || c == '-'
	})
	return strings.ToLower(strings.Join(groups, ""))
}
