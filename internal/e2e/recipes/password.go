package recipes

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"strings"
	"time"

	"github.com/pquerna/otp/hotp"
	"golang.org/x/crypto/bcrypt"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Users is a table of id, email, password_hash, totp_secret and totp_step.
type Users struct{ DB *sql.DB }

// decoy stands in for an unknown user's hash. It must have the cost of the real ones.
var decoy, _ = bcrypt.GenerateFromPassword([]byte(rand.Text()), bcrypt.DefaultCost)

// Password takes as long for an unknown user as for a known one.
func (u Users) Password(ctx context.Context, email, password string) (store.Identity, error) {
	id, hash := "", decoy
	err := u.DB.QueryRowContext(ctx, `SELECT id, password_hash FROM users WHERE email = $1`, strings.ToLower(email)).Scan(&id, &hash)
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return store.Identity{}, err
	}
	if bcrypt.CompareHashAndPassword(hash, []byte(password)) != nil || id == "" {
		return store.Identity{}, login.ErrWrong
	}
	return store.Identity{ID: id}, nil
}

// Account says which second factors a user has.
func (u Users) Account(ctx context.Context, id store.Identity) (account login.Account, err error) {
	var secret string
	err = u.DB.QueryRowContext(ctx, `SELECT email, totp_secret FROM users WHERE id = $1`, id.ID).Scan(&account.Identifier, &secret)
	if secret != "" {
		account.Codes = []string{store.MethodTOTP}
	}
	return account, err
}

// Code takes each 30-second step once: of two requests with one code, only one changes the row.
func (u Users) Code(ctx context.Context, id store.Identity, _, code string) error {
	var secret string
	if err := u.DB.QueryRowContext(ctx, `SELECT totp_secret FROM users WHERE id = $1`, id.ID).Scan(&secret); err != nil {
		return err
	}
	now := time.Now().Unix() / 30
	for step := now - 1; step <= now+1 && secret != ""; step++ { // allows for a clock that drifts
		if hotp.Validate(code, uint64(step), secret) {
			err := u.DB.QueryRowContext(ctx, `UPDATE users SET totp_step = $1 WHERE id = $2 AND totp_step < $1 RETURNING totp_step`, step, id.ID).Scan(&step)
			if !errors.Is(err, sql.ErrNoRows) {
				return err
			}
		}
	}
	return login.ErrWrong
}
