package lifecycle

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Import stores a session that another system issued, under that system's token. A known
// id, or an expired session, changes nothing.
func (s *Sessions) Import(ctx context.Context, tok string, session *store.Session) error {
	record, err := importedRecord(tok, session)
	if err != nil {
		return fmt.Errorf("sessiongate: import: %w", err)
	}
	if record.LastActive = now(); !record.LastActive.Before(session.ExpiresAt) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	s.setDeadlines(record)
	_, err = s.apply(ctx, store.Change{Owner: store.OwnerOf(session.Identity.ID), Add: record, Imported: true})
	if errors.Is(err, store.ErrConflict) {
		return fmt.Errorf("sessiongate: import: the token belongs to another session: %w", err)
	}
	return err
}

func importedRecord(tok string, s *store.Session) (*store.Record, error) {
	key, wellFormed := token.Key(tok)
	switch {
	case s == nil:
		return nil, errors.New("the session is nil")
	case !wellFormed:
		return nil, fmt.Errorf("the token is not %d to %d bytes of letters, digits, _ and -", token.MinLength, token.MaxLength)
	case s.ID == uuid.Nil:
		return nil, errors.New("the session has no id")
	case s.AAL < store.AAL1 || s.AAL > store.AAL3:
		return nil, fmt.Errorf("the assurance level is %s, not aal1 to aal3", s.AAL)
	case s.ExpiresAt.IsZero():
		return nil, errors.New("the session has no expires_at")
	}
	identity, err := s.Identity.Checked()
	if err != nil {
		return nil, err
	}
	if key.Owner != (store.Owner{}) && key.Owner != store.OwnerOf(identity.ID) {
		return nil, errors.New("the token was issued to another identity")
	}
	record := &store.Record{Session: *s.Clone(), Token: key}
	record.Session.Identity, record.Session.Extra = identity, store.Extra(reserved.Strip(string(s.Extra)))
	record.Session.Active = s.Active && identity.IsActive()
	for i := range record.Session.Devices {
		d := &record.Session.Devices[i]
		d.UserAgent = deviceText(d.UserAgent)
	}
	_, err = record.Session.MarshalJSON() // or whoami would fail later
	return record, err
}
