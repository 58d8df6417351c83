package dbsc

import (
	"errors"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// ErrNoProof means that a request lacks the proof cookie of a bound session. Package middleware
// exports it as ErrNoDeviceProof.
var ErrNoProof = errors.New("the session is bound to a device, and the request has no proof of it")

// An UnprovenError wraps [ErrNoProof], and names the live session whose proof is missing.
type UnprovenError struct {
	SessionID  uuid.UUID
	IdentityID string
	AAL        store.AAL

	// Skipped is true if the browser says that it has the key, but could not get a new proof
	// cookie in time for this request. Anyone can make that claim.
	Skipped bool
}

func (e *UnprovenError) Error() string {
	return ErrNoProof.Error()
}

func (e *UnprovenError) Unwrap() error {
	return ErrNoProof
}

// Check returns an [*UnprovenError] if the session is bound to a device and the request's header
// h has no valid proof cookie for it. It does not call the store.
//
// If the session's token did not come in a cookie, pass nil for h. A bound session is then
// always refused.
func (b *Binder) Check(s *store.Session, h http.Header, now time.Time) error {
	if !reserved.HasKey(string(s.Extra)) {
		return nil
	}
	if b.cookies.HasDeviceProof(h["Cookie"], s.ID, now) {
		return nil
	}

	return &UnprovenError{
		SessionID:  s.ID,
		IdentityID: s.Identity.ID,
		AAL:        s.AAL,
		Skipped:    h.Get(skippedHeader) != "",
	}
}
