package main

import (
	"context"
	"encoding/json"
	"net/http"
	"net/mail"
	"strings"
	"unicode"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

const (
	// accountKeyPrefix is followed by the e-mail address in the key of an account's row.
	accountKeyPrefix = "account:"

	// maxEmailBytes is the length of the longest address that SMTP can deliver to.
	maxEmailBytes = 254
)

// An account is everything that the application knows about a user. It is stored as JSON.
type account struct {
	ID       string
	Email    string
	Password passwordHash

	// TOTPSecret is shared with the user's authenticator app. It is empty if no app is set up.
	TOTPSecret string

	// LastTOTPStep is the time step of the last TOTP code that was accepted.
	LastTOTPStep int64

	// LookupCodes holds the hashes of the recovery codes that have not been used yet.
	LookupCodes []string

	// CodeSet is a random id that changes whenever recovery codes are made.
	CodeSet string

	// OutOfCodes says that the last recovery code has been used. The codes still count as a second
	// factor, because only the user may decide that the password alone is to be enough.
	OutOfCodes bool

	SSHKey sshKey

	// LastForm lets [accounts.updateOnce] recognize the second request of a double click.
	LastForm submissionRecord
}

func (acct account) hasSecondFactor() bool {
	return acct.TOTPSecret != "" || acct.usesLookupCodes()
}

func (acct account) usesLookupCodes() bool {
	return len(acct.LookupCodes) > 0 || acct.OutOfCodes
}

// traits is the part of an account that is copied into its sessions.
type traits struct {
	Email string `json:"email"`
}

// identity returns what the library is told about the account.
func (acct account) identity() store.Identity {
	// Marshaling a string cannot fail.
	encoded, _ := json.Marshal(traits{Email: acct.Email})
	return store.Identity{ID: acct.ID, Traits: encoded}
}

// accounts keeps the accounts in a table, by e-mail address.
type accounts struct {
	table table
}

func normalizeEmail(email string) string {
	return strings.ToLower(strings.TrimSpace(email))
}

// isValidEmail reports whether email is a bare address, without a display name or angle brackets.
func isValidEmail(email string) bool {
	address, err := mail.ParseAddress(email)
	if err != nil {
		return false
	}

	// The login page removes invisible characters from the ends of a name, so nobody could sign in to
	// an account that has one there.
	isInvisible := func(c rune) bool {
		return !unicode.IsPrint(c) || c == '\u2800' ||
			unicode.In(c, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
	}
	if strings.TrimFunc(email, isInvisible) != email {
		return false
	}
	return address.Address == email && len(email) <= maxEmailBytes
}

// byEmail returns the account with the given address, or the zero account if there is none.
func (s accounts) byEmail(ctx context.Context, email string) (account, error) {
	row, err := s.table.get(ctx, accountKeyPrefix+normalizeEmail(email))
	if err != nil {
		return account{}, err
	}
	return decodeRow[account](row)
}

// byIdentity returns the account that a session's identity refers to.
// It returns a [userError] if that account no longer exists.
func (s accounts) byIdentity(ctx context.Context, id store.Identity) (account, error) {
	idTraits, err := decodeRow[traits](id.Traits)
	if err != nil {
		return account{}, err
	}

	acct, err := s.byEmail(ctx, idTraits.Email)
	if err != nil {
		return acct, err
	}

	// The address may be unknown by now, or it may belong to a newer account.
	if acct.ID != id.ID {
		return account{}, newUserError(http.StatusForbidden, "This account no longer exists.")
	}
	return acct, nil
}

// update atomically applies change to the account with the given normalized address, and returns
// the result. If there is no such account, change receives the zero account.
func (s accounts) update(ctx context.Context, email string, change func(*account) error) (account, error) {
	return updateRow(ctx, s.table, accountKeyPrefix+email, change)
}

// create registers a new account. A repeat of the same submission returns the same account.
func (s accounts) create(ctx context.Context, sub submission, email, password string) (account, error) {
	email = normalizeEmail(email)
	if !isValidEmail(email) {
		return account{}, newUserError(http.StatusBadRequest, "That is not an e-mail address.")
	}

	hash, err := newPasswordHash(password)
	if err != nil {
		return account{}, err
	}

	return s.updateOnce(ctx, email, sub, func(acct *account) error {
		if acct.ID != "" {
			return newUserError(http.StatusConflict, "That address already has an account.")
		}

		acct.ID = uuid.NewString()
		acct.Email = email
		acct.Password = hash
		return nil
	})
}
