package middleware

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sessiongate/sessiongate/store"
)

// ErrTooLarge is for a value or a flash that would pass a limit. Nothing was written.
var ErrTooLarge = store.ErrTooLarge

const maxValueName = 128

// Value is one named piece of an application's state, kept in the store as JSON. It belongs to
// the request's live session or, without one, to a visitor, whose values [Manager.Login]
// moves into the new session. A Value is safe for concurrent use.
//
// Its methods return a [*Refusal] if the store is unavailable, the request is cross-origin, a
// token of ours is dead, a device's proof is missing, or the session has ended since the request began.
//
// Use it behind [Manager.Load] or a gate. Elsewhere each call looks the session up again, and
// reads do not see a login or a new visitor from earlier in the same request.
type Value[T any] struct {
	manager *Manager
	name    string
}

// NewValue declares a value. It panics unless name is 1 to 128 bytes of printable UTF-8 and
// the Manager's store is a [store.ValueStore].
func NewValue[T any](m *Manager, name string) *Value[T] {
	unprintable := func(c rune) bool { return !unicode.IsPrint(c) }
	if name == "" || len(name) > maxValueName || !utf8.ValidString(name) || strings.ContainsFunc(name, unprintable) {
		panic(fmt.Sprintf("sessiongate: the value's name %.140q is not 1 to %d bytes of printable UTF-8", name, maxValueName))
	}
	if !m.sessions.HasValues() {
		panic("sessiongate: NewValue needs a Config.Store that is a store.ValueStore")
	}
	return &Value[T]{m, name}
}

// Get returns the value, and whether there is one. All the Get calls of a request share one
// read of the store. A stored value that no longer decodes as T is an error.
func (v *Value[T]) Get(r *http.Request) (T, bool, error) {
	return v.decode(v.call(nil, r).get())
}

// Set writes the value at once. Call it before writing the response, since a visitor needs
// a cookie. It returns [ErrTooLarge] if the holder's values would pass 256 KiB or 128 names.
func (v *Value[T]) Set(w http.ResponseWriter, r *http.Request, value T) error {
	data, err := v.encode(value)
	if err != nil {
		return err
	}
	return v.call(w, r).set(data)
}

// Update is an atomic Get and Set. change is given the zero value if there is none, and is
// called again if another request writes meanwhile. If it returns an error, Update writes
// nothing and returns that.
func (v *Value[T]) Update(w http.ResponseWriter, r *http.Request, change func(*T) error) error {
	return v.call(w, r).swap(func(data []byte) ([]byte, error) {
		value, _, err := v.decode(data, nil)
		if err == nil {
			err = change(&value)
		}
		if err != nil {
			return nil, err
		}
		return v.encode(value)
	})
}

// Take returns the value and deletes it, even if it does not decode. Of many calls at once,
// exactly one gets it.
func (v *Value[T]) Take(r *http.Request) (T, bool, error) {
	var taken []byte
	err := v.call(nil, r).swap(func(data []byte) ([]byte, error) {
		taken = data
		return nil, nil
	})
	return v.decode(taken, err)
}

// Delete removes the value, if there is one.
func (v *Value[T]) Delete(r *http.Request) error { return v.call(nil, r).set(nil) }

func (v *Value[T]) call(w http.ResponseWriter, r *http.Request) *valueCall {
	return &valueCall{manager: v.manager, w: w, r: r, name: v.name}
}

func (v *Value[T]) decode(data []byte, err error) (T, bool, error) {
	var value, zero T
	if data == nil || err != nil {
		return zero, false, err
	}
	if err := json.Unmarshal(data, &value); err != nil {
		return zero, false, fmt.Errorf("sessiongate: the value %q does not decode: %w", v.name, err)
	}
	return value, true, nil
}

// encode does not escape HTML, which would make the limit depend on the alphabet.
func (v *Value[T]) encode(value T) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(&value); err != nil {
		return nil, fmt.Errorf("sessiongate: the value %q does not encode: %w", v.name, err)
	}
	return bytes.TrimSuffix(text.Bytes(), []byte("\n")), nil
}
