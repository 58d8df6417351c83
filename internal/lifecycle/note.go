package lifecycle

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/store"
)

// An application calls RevokeAll after it has changed a password. Revoking the sessions does not end
// all that the old password has earned: a check of it may be under way, and browsers are known for it.
// So RevokeAll also leaves a note, which package login reads.

const (
	noteName = "revoked v1"

	// NoteLifetime is how long a note is kept. Nothing that a note ends may last longer than this.
	NoteLifetime = 90 * 24 * time.Hour

	generationLength = 13
)

const noteFailed failurelog.Source = "sessiongate: RevokeAll could not end known browsers and logins that are under way"

// A Note says when all of an identity's sessions were last revoked. It is zero if they have not been
// in the last 90 days.
type Note struct {
	// Generation is a random text of letters and digits, which differs for each RevokeAll.
	Generation string    `json:"generation"`
	At         time.Time `json:"at"`
}

// Supersedes reports whether there has been a RevokeAll since the owner's note had that generation.
func (n Note) Supersedes(generation string) bool {
	return n.Generation != "" && n.Generation != generation
}

// noteKey is a hash with no secret in it, because instances have different secrets while those are
// being rotated, and a tool for administrators may have its own.
func noteKey(owner store.Owner) expiring.Key {
	sum := sha256.Sum256(append([]byte("sessiongate revoked v1 "), owner[:]...))
	return expiring.Key(sum[:])
}

// LastRevokeAll returns an owner's note. The store must keep values.
func (s *Sessions) LastRevokeAll(ctx context.Context, owner store.Owner) (Note, error) {
	stored, err := s.Expiring(noteKey(owner), noteName).Get(ctx)
	if err != nil || stored.Data == nil {
		return Note{}, err
	}

	var note Note
	if json.Unmarshal(stored.Data, &note) != nil || note.Generation == "" {
		// It is safe to take a damaged note for one that was written just now.
		note = Note{Generation: "DAMAGED", At: now()}
	}
	return note, nil
}

// applyRevokeAll writes the owner's note, and then makes a change that revokes the owner's sessions
// and ends the trust in the owner's browsers.
//
// A login writes its session and then reads the note. Because the two go in opposite orders, either
// the login finds the note, or the revoke finds the session.
func (s *Sessions) applyRevokeAll(ctx context.Context, change store.Change) (store.Result, error) {
	ctx = context.WithoutCancel(ctx)

	noteErr := s.writeNote(ctx, change.Owner)
	result, err := s.applyEndingTrust(ctx, change)

	// A full Redis refuses the note but allows the revoke, which may have made room.
	if noteErr != nil {
		noteErr = s.writeNote(ctx, change.Owner)
	}
	if noteErr != nil {
		s.cfg.Log.Error(ctx, noteFailed, noteErr)
	}
	return result, err
}

func (s *Sessions) writeNote(ctx context.Context, owner store.Owner) error {
	// Without values there is no login flow, and so nobody to read the note.
	if !s.HasValues() {
		return nil
	}

	note := Note{Generation: rand.Text()[:generationLength], At: now()}
	data, err := json.Marshal(note)
	if err != nil {
		return err
	}

	content := expiring.Content{Data: data, ExpiresAt: note.At.Add(NoteLifetime)}
	return s.Expiring(noteKey(owner), noteName).Put(ctx, content)
}
