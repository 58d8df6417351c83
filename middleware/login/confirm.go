package login

import (
	"context"
	"time"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A password may be changed while the old one is being checked. The application then calls RevokeAll,
// which cannot revoke a session that has not been written yet, but leaves a note. So the Manager calls
// confirm once the session has been written, and withdraws the session if that fails.

// clockSlack is how much earlier than a check a note may be dated, and still have been written during
// that check. It allows for instances whose clocks differ.
const clockSlack = 5 * time.Minute

// checkedSecret records what was known of RevokeAll when a step's secret was last checked.
type checkedSecret struct {
	// since is the earliest date of a note that may have outdated the secret.
	since time.Time

	// identityID is set if that identity's note was read before the check. generation is the note's.
	identityID string
	generation string
}

// beginCheck notes that the secret is about to be checked. At a prompt, it reads the note of the
// session's user. At a sign-in, nobody knows yet whose note matters.
func (s *step) beginCheck() error {
	s.checked = checkedSecret{since: time.Now().Add(-clockSlack)}
	if s.intent.Session == nil {
		return nil
	}

	identityID := s.intent.Session.Identity.ID
	note, err := s.parts.Sessions.LastRevokeAll(s.r.Context(), store.OwnerOf(identityID))
	if err != nil {
		return err
	}

	s.checked.identityID = identityID
	s.checked.generation = note.Generation
	return nil
}

// confirm returns an error if the secret that was right for this identity may no longer be. It can be
// called more than once.
func (s *step) confirm(identityID string) error {
	note, err := s.parts.Sessions.LastRevokeAll(s.r.Context(), store.OwnerOf(identityID))
	if err != nil {
		return err
	}

	// If the note was read before the check, its generation tells. Otherwise only the clock can.
	var overtaken bool
	if s.checked.identityID == identityID {
		overtaken = note.Supersedes(s.checked.generation)
	} else {
		overtaken = !note.At.Before(s.checked.since)
	}

	if overtaken {
		if err := s.checkAgain(identityID); err != nil {
			return err
		}
	}

	s.checked.identityID = identityID
	s.checked.generation = note.Generation
	return nil
}

// checkAgain asks the application once more. The new password passes, and the old one does not.
func (s *step) checkAgain(identityID string) error {
	if s.method.isSpent() {
		return s.method.expired
	}

	ctx, cancel := context.WithTimeout(s.r.Context(), guesses.CheckTime)
	defer cancel()

	id, failed := s.checkSecret(ctx)
	if failed != nil {
		return failed
	}
	if id.ID != identityID {
		return s.wrongSecret()
	}
	return nil
}
