package recipes

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Mailer provides the callbacks for sent codes.
type Mailer struct {
	DB *sql.DB

	// Send hands a message to your mail service. It must return when ctx ends.
	Send func(ctx context.Context, to, text string) error
}

// Lookup returns the user who has this address. It relies on the table holding only addresses that their
// users have confirmed.
func (m Mailer) Lookup(ctx context.Context, email string) (store.Identity, error) {
	var id string
	err := m.DB.QueryRowContext(ctx, `SELECT id FROM users WHERE email = $1`, strings.ToLower(email)).Scan(&id)
	if errors.Is(err, sql.ErrNoRows) {
		return store.Identity{}, login.ErrWrong
	}
	return store.Identity{ID: id}, err
}

// SendCode sends a code to the address that is stored for its user.
func (m Mailer) SendCode(ctx context.Context, message login.Message) error {
	var email string
	err := m.DB.QueryRowContext(ctx, `SELECT email FROM users WHERE id = $1`, message.Identity.ID).Scan(&email)
	if err != nil {
		return err
	}

	text := fmt.Sprintf("%s is your code. Never give it to anyone. If you did not ask for it, ignore it.", message.Code)
	return m.Send(ctx, email, text)
}
