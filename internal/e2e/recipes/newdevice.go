package recipes

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
)

// DeviceNotices tells users when their account is signed in to from a device that it has not seen.
type DeviceNotices struct {
	DB *sql.DB

	// Queue puts a message to the event's user into your outbox. The login waits for it.
	Queue func(ctx context.Context, e middleware.Event) error
}

// OnEvent is a function for Config.OnEvent.
func (n DeviceNotices) OnEvent(ctx context.Context, e middleware.Event) {
	if e.Kind != middleware.EventLogin {
		return
	}

	// An event's context is never cancelled, so it needs a deadline.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()

	if err := n.tellIfNew(ctx, e); err != nil {
		slog.ErrorContext(ctx, "the notice of a new device failed", "identity", e.IdentityID, "error", err)
	}
}

func (n DeviceNotices) tellIfNew(ctx context.Context, e middleware.Event) error {
	const (
		find = `SELECT 1 FROM devices WHERE user_id = $1 AND address = $2 AND user_agent = $3`
		add  = `INSERT INTO devices VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`
	)

	var seen bool
	err := n.DB.QueryRowContext(ctx, find, e.IdentityID, e.IPAddress, e.UserAgent).Scan(&seen)
	if !errors.Is(err, sql.ErrNoRows) {
		return err
	}

	// The device stays new until its message is queued, so that the next login makes up for a failure.
	if err := n.Queue(ctx, e); err != nil {
		return err
	}

	_, err = n.DB.ExecContext(ctx, add, e.IdentityID, e.IPAddress, e.UserAgent)
	return err
}
