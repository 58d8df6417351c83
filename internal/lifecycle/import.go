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

// Import stores a session that another system issued, under that system's token. It changes
// nothing if the session's id is already known, or if the session has expired.
func (s *Sessions) Import(ctx context.Context, tok string, session *store.Session) error {
	record, err := importedRecord(tok, session)
	if err != nil {
		return fmt.Errorf("sessiongate: import: %w", err)
	}

	at := now()
	if !at.Before(session.ExpiresAt) {
		return nil
	}
	record.LastActive = at
	s.setDeadlines(record)

	// A write ignores cancellation, so this is where a long import can be stopped.
	if err := ctx.Err(); err != nil {
		return err
	}

	_, err = s.apply(ctx, store.Change{Owner: ownerOf(record), Add: record, Imported: true})
	if errors.Is(err, store.ErrConflict) {
		return fmt.Errorf("sessiongate: import: the token belongs to another session: %w", err)
	}
	return err
}

// importedRecord checks a session and its token, and returns a record with a copy of the session.
func importedRecord(tok string, session *store.Session) (*store.Record, error) {
	key, wellFormed := token.Key(tok)
	switch {
	case session == nil:
		return nil, errors.New("the session is nil")
	case !wellFormed:
		return nil, fmt.Errorf("the token is not %d to %d bytes of letters, digits, _ and -",
			token.MinLength, token.MaxLength)
	case session.ID == uuid.Nil:
		return nil, errors.New("the session has no id")
	case session.AAL < store.AAL1 || session.AAL > store.AAL3:
		return nil, fmt.Errorf("the assurance level is %s, not aal1 to aal3", session.AAL)
	case session.ExpiresAt.IsZero():
		return nil, errors.New("the session has no expires_at")
	}

	identity, err := session.Identity.Checked()
	if err != nil {
		return nil, err
	}

	// A token that sessiongate issued names its owner. A token from elsewhere names none.
	if key.Owner != (store.Owner{}) && key.Owner != store.OwnerOf(identity.ID) {
		return nil, errors.New("the token was issued to another identity")
	}

	imported := session.Clone()
	imported.Identity = identity
	imported.Active = session.Active && identity.IsActive()
	imported.Extra = store.Extra(reserved.Strip(string(session.Extra)))
	for i, device := range imported.Devices {
		imported.Devices[i].UserAgent = clientText(device.UserAgent)
	}

	// A session that does not encode is refused now, or whoami would fail on it later.
	if _, err := imported.MarshalJSON(); err != nil {
		return nil, err
	}
	return &store.Record{Session: *imported, Token: key}, nil
}
