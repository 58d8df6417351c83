package middleware

import (
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/dbsc"
)

// DeviceBinding returns the handler at which browsers register their keys and renew their
// proofs. Mount it at [Config.DeviceBindingPath], behind no gate, CSRF check or rate limit:
// a browser that gets a 4xx there forgets its key, and its user must sign in again.
//
// It also works when that setting is empty, for the sessions that are already bound. Its
// requests never count as activity. It panics for a Manager whose sessions Kratos keeps.
func (m *Manager) DeviceBinding() http.Handler {
	if m.backend.ReadOnly != nil {
		panic("sessiongate: DeviceBinding cannot bind sessions that Kratos keeps")
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		markPassive(r.Context())
		m.devices.ServeHTTP(w, r)
	})
}

// proofIsDelayed reports whether the browser is likely to have a proof again soon. Signing in
// would then be needless.
func proofIsDelayed(cause error) bool {
	unproven, ok := errors.AsType[*dbsc.UnprovenError](cause)
	return ok && unproven.Skipped
}
