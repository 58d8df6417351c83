package dbsc

import (
	"errors"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// ErrNoProof is middleware.ErrNoDeviceProof.
var ErrNoProof = errors.New("the session is bound to a device, and the request has no proof of it")

// UnprovenError is [ErrNoProof] for one live session.
type UnprovenError struct {
	SessionID  uuid.UUID
	IdentityID string
	AAL        store.AAL
	// Skipped is the browser's word that it has a key but could not get a proof just now.
	Skipped bool
}

func (e *UnprovenError) Error() string { return ErrNoProof.Error() }

func (e *UnprovenError) Unwrap() error { return ErrNoProof }

// Check returns an [*UnprovenError] if the session is bound and the request lacks its proof
// cookie. h is nil if the token came other than in a cookie, which no proof makes good.
func (b *Binder) Check(s *store.Session, h http.Header, now time.Time) error {
	if !reserved.HasKey(string(s.Extra)) || b.cookies.HasDeviceProof(h["Cookie"], s.ID, now) {
		return nil
	}
	return &UnprovenError{s.ID, s.Identity.ID, s.AAL, h.Get(skippedHeader) != ""}
}
