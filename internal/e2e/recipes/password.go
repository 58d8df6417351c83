package recipes

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"runtime"
	"strings"
	"time"

	"github.com/pquerna/otp/hotp"
	"golang.org/x/crypto/bcrypt"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Users provides the callbacks of the login flow, from the table named users.
type Users struct {
	DB *sql.DB
}

// decoyHash stands in for a hash that does not exist. It must have the same cost as the real hashes.
var decoyHash, _ = bcrypt.GenerateFromPassword([]byte(rand.Text()), bcrypt.DefaultCost)

// hashing holds one element for each hash that is being computed. Its size leaves half of the
// processors free for other requests, however many people are guessing.
var hashing = make(chan struct{}, max(1, runtime.GOMAXPROCS(0)/2))

// Password returns the user who has this address and password.
func (u Users) Password(ctx context.Context, email, password string) (store.Identity, error) {
	const query = `SELECT id, password_hash FROM users WHERE email = $1`

	var id string
	var hash []byte
	err := u.DB.QueryRowContext(ctx, query, strings.ToLower(email)).Scan(&id, &hash)
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return store.Identity{}, err
	}

	// A password is always compared, so that the time taken does not reveal who has an account.
	hasPassword := len(hash) > 0
	if !hasPassword {
		hash = decoyHash
	}

	select {
	case hashing <- struct{}{}:
		defer func() { <-hashing }()
	case <-ctx.Done():
		return store.Identity{}, ctx.Err()
	}

	err = bcrypt.CompareHashAndPassword(hash, []byte(password))
	if err != nil || !hasPassword {
		return store.Identity{}, login.ErrWrong
	}
	return store.Identity{ID: id}, nil
}

// Account returns the name that the user signs in with, and the second factors that the user has.
func (u Users) Account(ctx context.Context, id store.Identity) (login.Account, error) {
	const query = `SELECT COALESCE(email, ''), COALESCE(totp_secret, '') FROM users WHERE id = $1`

	var email, secret string
	if err := u.DB.QueryRowContext(ctx, query, id.ID).Scan(&email, &secret); err != nil {
		return login.Account{}, err
	}

	account := login.Account{Identifier: email}
	if secret != "" {
		account.Codes = []string{store.MethodTOTP}
	}
	return account, nil
}

// AvailableAAL returns the highest level that the user can reach.
func (u Users) AvailableAAL(ctx context.Context, id store.Identity) (store.AAL, error) {
	account, err := u.Account(ctx, id)
	if err != nil {
		return store.AAL0, err
	}

	if len(account.Codes) > 0 {
		return store.AAL2, nil
	}
	return store.AAL1, nil
}

// Code checks a TOTP code, and accepts each code only once.
func (u Users) Code(ctx context.Context, id store.Identity, _, code string) error {
	const (
		query   = `SELECT COALESCE(totp_secret, '') FROM users WHERE id = $1`
		useStep = `UPDATE users SET totp_step = $1 WHERE id = $2 AND COALESCE(totp_step, 0) < $1 RETURNING totp_step`
	)

	var secret string
	if err := u.DB.QueryRowContext(ctx, query, id.ID).Scan(&secret); err != nil {
		return err
	}
	if secret == "" {
		return login.ErrWrong
	}

	// Each code belongs to a step of 30 seconds. The neighboring steps allow for a clock that drifts.
	current := time.Now().Unix() / 30
	for step := current - 1; step <= current+1; step++ {
		if !hotp.Validate(code, uint64(step), secret) {
			continue
		}

		// If two requests bring the same code, only one of them changes the row.
		var usedStep int64
		err := u.DB.QueryRowContext(ctx, useStep, step, id.ID).Scan(&usedStep)
		if errors.Is(err, sql.ErrNoRows) {
			continue
		}
		return err
	}
	return login.ErrWrong
}
