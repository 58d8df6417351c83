package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/mail"
	"strings"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

const (
	demoEmail    = "demo@example.org"
	demoPassword = "correct horse battery staple"
)

type account struct {
	ID, Email    string
	Password     passwordHash
	TOTPSecret   string
	LastTOTPStep int64
	LookupCodes  []string // hashed
	SSHKey       sshKey
	LastForm     receipt
}

func (acct account) hasSecondFactor() bool { return acct.TOTPSecret != "" || len(acct.LookupCodes) > 0 }

type traits struct {
	Email string `json:"email"`
}

// identity is what the library is told of an account.
func (acct account) identity() store.Identity {
	text, _ := json.Marshal(traits{acct.Email}) // a string always marshals
	return store.Identity{ID: acct.ID, Traits: text}
}

// accounts are kept by e-mail address. An unknown one is the zero account.
type accounts struct{ table table }

func normalEmail(email string) string { return strings.ToLower(strings.TrimSpace(email)) }

func (s accounts) byEmail(ctx context.Context, email string) (account, error) {
	text, err := s.table.get(ctx, "account:"+normalEmail(email))
	if err != nil {
		return account{}, err
	}
	return decodeRow[account](text)
}

func (s accounts) of(ctx context.Context, id store.Identity) (account, error) {
	t, err := decodeRow[traits](id.Traits)
	if err != nil {
		return account{}, err
	}
	acct, err := s.byEmail(ctx, t.Email)
	if err == nil && acct.ID != id.ID {
		return account{}, mistake{http.StatusForbidden, "This account no longer exists."}
	}
	return acct, err
}

func (s accounts) change(ctx context.Context, email string, change func(*account) error) (account, error) {
	return update(ctx, s.table, "account:"+email, change)
}

func (s accounts) create(ctx context.Context, sub submission, email, password string) (account, error) {
	email = normalEmail(email)
	if address, err := mail.ParseAddress(email); err != nil || address.Address != email || len(email) > 254 {
		return account{}, mistake{http.StatusBadRequest, "That is not an e-mail address."}
	}
	hash, err := newPasswordHash(password)
	if err != nil {
		return account{}, err
	}
	return s.changeOnce(ctx, email, sub, func(acct *account) error {
		if acct.ID != "" {
			return mistake{http.StatusConflict, "That address already has an account."}
		}
		acct.ID, acct.Email, acct.Password = uuid.NewString(), email, hash
		return nil
	})
}

// seedDemo makes sure of the demo account, and returns the lines that describe it.
// Codes are stored hashed, so each start adds its own to the latest of earlier ones.
func (s accounts) seedDemo(ctx context.Context) (string, error) {
	hash, err := newPasswordHash(demoPassword)
	if err != nil {
		return "", err
	}
	sub := submission(rand.Text())
	acct, err := s.changeOnce(ctx, demoEmail, sub, func(acct *account) error {
		if acct.ID == "" {
			acct.ID, acct.Email, acct.Password = uuid.NewString(), demoEmail, hash
		}
		acct.LookupCodes = acct.LookupCodes[max(0, len(acct.LookupCodes)-24):]
		acct.addLookupCodes(sub)
		return nil
	})
	password := demoPassword
	if !acct.Password.matches(demoPassword) {
		password = "(its password has been changed)"
	}
	return fmt.Sprintf("Demo account: %s / %s\nLookup codes: %s\n", demoEmail, password, strings.Join(acct.lookupCodes(sub), " ")), err
}
