package guesses

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
)

// triesName names the record that holds a subject's tries, as a JSON array.
const triesName = "guesses v1"

// try is one element of that array.
type try struct {
	// At is when the try was reserved, or when it was found wrong, in Unix milliseconds.
	At int64 `json:"at"`

	// From is the tag of the guesser's address or, if Known is set, of a known browser.
	From  string `json:"from"`
	Known bool   `json:"known,omitempty"`

	// Pending is a random number while the try is reserved, by which its request finds it again. It
	// is zero for a wrong try.
	Pending uint32 `json:"pending,omitempty"`
}

func (t try) isReserved() bool {
	return t.Pending != 0
}

func (t try) madeAt() time.Time {
	return time.UnixMilli(t.At)
}

func (t try) expiresAt() time.Time {
	if t.isReserved() {
		return t.madeAt().Add(CheckTime)
	}
	return t.madeAt().Add(longestWindow)
}

// An editFunc returns what a subject's tries are to become. If it fails, they stay as they are.
type editFunc func(tries []try, now time.Time) ([]try, error)

// editTries changes a subject's tries. It returns [store.ErrConflict] if another writer came first.
func (l *Limiter) editTries(ctx context.Context, key expiring.Key, edit editFunc) error {
	record := l.sessions.Expiring(key, triesName)

	// This first read takes no lock, so a flood of tries that are refused holds nobody up.
	revision, content, err := readAndEdit(ctx, record, edit)
	if err != nil {
		return err
	}

	// The writers on this instance take turns. Otherwise a crowd would do little but conflict.
	lock, waited := l.writers.LockWithin(key, maxWait)
	if lock == nil {
		return errors.New("the store is too slow for the tries at one account")
	}
	defer lock.Unlock()

	// Whoever held the lock has probably changed the record.
	if waited {
		revision, content, err = readAndEdit(ctx, record, edit)
		if err != nil {
			return err
		}
	}
	return record.PutIfUnchanged(ctx, revision, content)
}

// readAndEdit returns the record's revision, and the content that edit would give it. It writes nothing.
func readAndEdit(ctx context.Context, record expiring.Record, edit editFunc) (uint64, expiring.Content, error) {
	stored, err := record.Get(ctx)
	if err != nil {
		return 0, expiring.Content{}, err
	}

	now := time.Now()
	tries, err := decodeTries(stored.Data, now)
	if err != nil {
		return 0, expiring.Content{}, err
	}

	tries, err = edit(tries, now)
	if err != nil {
		return 0, expiring.Content{}, err
	}

	content, err := encodeTries(tries)
	return stored.Revision, content, err
}

// decodeTries returns the tries in a record's data that have not expired.
func decodeTries(data []byte, now time.Time) ([]try, error) {
	if data == nil {
		return nil, nil
	}

	var tries []try
	if err := json.Unmarshal(data, &tries); err != nil {
		return nil, errors.New("a count of guesses is damaged")
	}
	return slices.DeleteFunc(tries, func(t try) bool { return !now.Before(t.expiresAt()) }), nil
}

// encodeTries returns a record that expires with the last of its tries. No tries make no record.
func encodeTries(tries []try) (expiring.Content, error) {
	if len(tries) == 0 {
		return expiring.Content{}, nil
	}

	data, err := json.Marshal(tries)
	if err != nil {
		return expiring.Content{}, err
	}

	last := slices.MaxFunc(tries, func(a, b try) int { return a.expiresAt().Compare(b.expiresAt()) })
	return expiring.Content{Data: data, ExpiresAt: last.expiresAt()}, nil
}
