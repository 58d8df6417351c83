package login

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

const (
	sentCodeName = "sent code v1"

	codeDigits   = 8
	codeLifetime = 10 * time.Minute
	triesPerCode = 5
)

// newCode returns a random code of codeDigits digits.
func newCode() string {
	// Reading from rand.Reader never fails.
	n, _ := rand.Int(rand.Reader, big.NewInt(1e8))
	return fmt.Sprintf("%0*d", codeDigits, n)
}

// A sentCode is what the store knows of the last code that a client has asked for. There is one even if
// the identifier is nobody's, so that such a request looks like any other. The zero sentCode has expired.
type sentCode struct {
	// Identifier is as it was typed. It is kept as bytes, because JSON's escapes could make a string too long.
	Identifier []byte `json:"identifier"`

	// Owner is whom the code was sent to, and Generation is that of their note at the time.
	Owner      store.Owner `json:"owner"`
	Generation string      `json:"generation"`

	// Hash is empty while a prompt waits for the code to be sent.
	Hash []byte `json:"hash"`

	SentAt     time.Time `json:"sent_at"`
	WrongTries int       `json:"wrong_tries"`
}

func (c sentCode) expiresAt() time.Time {
	return c.SentAt.Add(codeLifetime)
}

func (c sentCode) isUsable() bool {
	return time.Now().Before(c.expiresAt()) && c.WrongTries < triesPerCode
}

// codeHashes returns a keyed hash of a code of this step's client, under each secret.
func (s *step) codeHashes(code string) [][]byte {
	return s.hashes("sent code " + code + " " + s.clientAndSession())
}

// matches reports whether one of the hashes is the code's.
func (c sentCode) matches(hashes [][]byte) bool {
	return slices.ContainsFunc(hashes, func(hash []byte) bool { return hmac.Equal(hash, c.Hash) })
}

// codeKey returns the key of the record for the step's client and session. The client's id is random, so
// the key needs no secret, and survives a rotation of the secrets.
func (s *step) codeKey() expiring.Key {
	sum := sha256.Sum256([]byte("sessiongate sent code v1 " + s.clientAndSession()))
	return expiring.Key(sum[:])
}

// loadCode returns the last code that the step's client has asked for.
func (s *step) loadCode(ctx context.Context) (sentCode, error) {
	if s.clientID == "" {
		return sentCode{}, nil
	}

	stored, err := s.parts.Sessions.Expiring(s.codeKey(), sentCodeName).Get(ctx)
	return s.openCode(stored.Data), err
}

// updateCode atomically replaces that code with the result of edit, unless edit says not to. A result
// that has expired deletes the record. edit may be called more than once.
func (s *step) updateCode(edit func(sentCode) (edited sentCode, write bool)) error {
	record := s.parts.Sessions.Expiring(s.codeKey(), sentCodeName)

	return record.Update(s.r.Context(), func(data []byte) (expiring.Content, bool) {
		edited, write := edit(s.openCode(data))
		return s.sealCode(edited), write
	})
}

// sealCode encrypts a record, so that the store does not learn the names that people type.
func (s *step) sealCode(code sentCode) expiring.Content {
	if !time.Now().Before(code.expiresAt()) {
		return expiring.Content{}
	}

	// Bytes, strings, numbers and a time of today always encode.
	text, _ := json.Marshal(code)

	key := s.codeKey()
	sealed := s.codeSealer.Seal(text, key[:], code.expiresAt())
	return expiring.Content{Data: []byte(strconv.Quote(sealed)), ExpiresAt: code.expiresAt()}
}

// openCode returns zero if there is no record, or only one that is damaged.
func (s *step) openCode(data []byte) sentCode {
	sealed, err := strconv.Unquote(string(data))
	if err != nil {
		return sentCode{}
	}

	key := s.codeKey()
	opened, ok := s.codeSealer.Open(sealed, key[:])

	var code sentCode
	if !ok || json.Unmarshal(opened.Payload, &code) != nil {
		return sentCode{}
	}
	return code
}
