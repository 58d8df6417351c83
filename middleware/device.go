package middleware

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/dbsc"
)

// DeviceBinding returns the handler at which browsers register their device keys and renew their
// proofs. Mount it at [Config.DeviceBindingPath], and put no gate, CSRF check or rate limit before
// it. A browser that gets a 4xx there forgets its key, and its user must then sign in again.
//
// If DeviceBindingPath is empty, the handler still serves the sessions that are already bound. Its
// requests never count as activity. DeviceBinding panics if Kratos keeps the Manager's sessions.
func (m *Manager) DeviceBinding() http.Handler {
	if m.backend.ReadOnly != nil {
		panic("sessiongate: DeviceBinding cannot bind sessions that Kratos keeps")
	}

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		markPassive(r.Context())
		m.devices.ServeHTTP(w, r)
	})
}

// deviceProofIsDelayed reports whether the browser has said that it could not get a proof just now.
// It is likely to have one again soon, so there is no need to sign in.
func deviceProofIsDelayed(cause error) bool {
	unproven, ok := errors.AsType[*dbsc.UnprovenError](cause)
	return ok && unproven.Skipped
}
