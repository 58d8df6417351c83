package recipes

import (
	"context"
	"log/slog"

	"github.com/sessiongate/sessiongate/middleware"
)

// AuditLog returns a function for Config.OnEvent that writes one line for each event.
func AuditLog(log *slog.Logger) func(context.Context, middleware.Event) {
	return func(ctx context.Context, e middleware.Event) {
		// A gate refuses every guest, and those lines would bury the others.
		if e.Kind == middleware.EventRefusal && e.IdentityID == "" {
			return
		}

		level := slog.LevelInfo
		if e.Kind == middleware.EventLoginFailure {
			level = slog.LevelWarn
		}

		// The user agent comes last, because the client chooses it and could make it look like a field.
		log.Log(ctx, level, string(e.Kind),
			"address", e.IPAddress,
			"identity", e.IdentityID,
			"session", e.SessionID,
			"method", e.Method,
			"reason", e.Reason,
			"user_agent", e.UserAgent)
	}
}
