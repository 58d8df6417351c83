package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"github.com/google/uuid"
)

const (
	demoEmail    = "demo@example.org"
	demoPassword = "correct horse battery staple"

	// keptDemoCodes is how many recovery codes from earlier starts the demo account keeps.
	keptDemoCodes = 24
)

// seedDemo creates the demo account if it is missing, and returns the lines that describe it.
//
// Recovery codes are stored hashed, so the existing ones cannot be printed again. Each start therefore
// adds new codes. It keeps the latest of the old ones, which another running copy may have printed.
func (s accounts) seedDemo(ctx context.Context) (string, error) {
	hash, err := newPasswordHash(demoPassword)
	if err != nil {
		return "", err
	}

	sub := submission(rand.Text())
	acct, err := s.updateOnce(ctx, demoEmail, sub, func(acct *account) error {
		if acct.ID == "" {
			acct.ID = uuid.NewString()
			acct.Email = demoEmail
			acct.Password = hash
		}

		excess := max(0, len(acct.LookupCodes)-keptDemoCodes)
		acct.LookupCodes = acct.LookupCodes[excess:]
		acct.addLookupCodes(sub)
		return nil
	})
	if err != nil {
		return "", err
	}

	password := demoPassword
	if !acct.Password.matches(demoPassword) {
		password = "(its password has been changed)"
	}

	codes := strings.Join(acct.lookupCodes(sub), " ")
	return fmt.Sprintf("Demo account: %s / %s\nRecovery codes: %s\n", demoEmail, password, codes), nil
}
