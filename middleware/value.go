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

// ErrTooLarge is returned for a value or a flash that would exceed a limit. Nothing has been written.
var ErrTooLarge = store.ErrTooLarge

const maxValueNameBytes = 128

// A Value is one named piece of an application's state, which is kept in the store as JSON. Each
// session has its own copy. A browser without a session becomes a visitor at its first write, and
// [Manager.Login] later moves the visitor's values into the new session. A Value is safe for
// concurrent use.
//
// Its methods return a [*Refusal] in these cases: the store is unavailable, the request is
// cross-origin, its header has a token whose session has ended, a bound session lacks its device's
// proof, or the session has ended since the request began.
//
// Use a Value behind [Manager.Load] or a gate. Elsewhere, each call looks the session up again, and a
// read does not see a login or a new visitor from earlier in the same request.
type Value[T any] struct {
	manager *Manager
	name    string
}

// NewValue declares a value, usually when the application starts. It panics unless name is 1 to 128
// bytes of printable UTF-8 and the Manager's store is a [store.ValueStore].
func NewValue[T any](m *Manager, name string) *Value[T] {
	if !isValidValueName(name) {
		panic(fmt.Sprintf("sessiongate: the value's name %.140q is not 1 to %d bytes of printable UTF-8",
			name, maxValueNameBytes))
	}
	if !m.sessions.HasValues() {
		panic("sessiongate: NewValue needs a Config.Store that is a store.ValueStore")
	}
	return &Value[T]{manager: m, name: name}
}

func isValidValueName(name string) bool {
	if name == "" || len(name) > maxValueNameBytes || !utf8.ValidString(name) {
		return false
	}
	return !strings.ContainsFunc(name, func(c rune) bool { return !unicode.IsPrint(c) })
}

// Get returns the value, and reports whether there is one. All the Get calls of one request share a
// single read of the store. Get returns an error if the stored value no longer decodes as a T.
func (v *Value[T]) Get(r *http.Request) (T, bool, error) {
	data, err := v.call(nil, r).get()
	if err != nil {
		var zero T
		return zero, false, err
	}
	return v.decode(data)
}

// Set writes the value to the store at once. Call it before writing the response, because a visitor
// needs a cookie. It returns [ErrTooLarge] if the values of the session or visitor would exceed
// 256 KiB or 128 names.
func (v *Value[T]) Set(w http.ResponseWriter, r *http.Request, value T) error {
	data, err := v.encode(value)
	if err != nil {
		return err
	}
	return v.call(w, r).set(data)
}

// Update changes the value atomically. It calls change with the stored value, or with the zero value
// if there is none, and stores the result. If another request writes the value meanwhile, it calls
// change again. If change returns an error, Update writes nothing and returns that error.
func (v *Value[T]) Update(w http.ResponseWriter, r *http.Request, change func(*T) error) error {
	return v.call(w, r).swap(func(data []byte) ([]byte, error) {
		value, _, err := v.decode(data)
		if err != nil {
			return nil, err
		}

		if err := change(&value); err != nil {
			return nil, err
		}
		return v.encode(value)
	})
}

// Take returns the value and deletes it. It deletes the value even if it does not decode. If several
// requests call Take at once, exactly one of them gets the value.
func (v *Value[T]) Take(r *http.Request) (T, bool, error) {
	var taken []byte
	err := v.call(nil, r).swap(func(data []byte) ([]byte, error) {
		taken = data
		return nil, nil
	})
	if err != nil {
		var zero T
		return zero, false, err
	}
	return v.decode(taken)
}

// Delete removes the value, if there is one.
func (v *Value[T]) Delete(r *http.Request) error {
	return v.call(nil, r).set(nil)
}

func (v *Value[T]) call(w http.ResponseWriter, r *http.Request) *valueCall {
	return &valueCall{manager: v.manager, w: w, r: r, name: v.name}
}

// decode returns the value in data, and reports whether there is one.
func (v *Value[T]) decode(data []byte) (T, bool, error) {
	var zero T
	if data == nil {
		return zero, false, nil
	}

	var value T
	if err := json.Unmarshal(data, &value); err != nil {
		return zero, false, fmt.Errorf("sessiongate: the value %q does not decode: %w", v.name, err)
	}
	return value, true, nil
}

func (v *Value[T]) encode(value T) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)

	// An escaped character such as "<" would count six times toward the limit on size.
	encoder.SetEscapeHTML(false)

	if err := encoder.Encode(&value); err != nil {
		return nil, fmt.Errorf("sessiongate: the value %q does not encode: %w", v.name, err)
	}
	return bytes.TrimSuffix(text.Bytes(), []byte("\n")), nil
}
