package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxIdentityBytes limits the size of an identity's JSON.
const maxIdentityBytes = 256 << 10

// IsActive reports whether the identity may have live sessions, which it may if its State is
// "active" or empty.
func (id *Identity) IsActive() bool {
	return id.State == "" || id.State == "active"
}

// Checked validates the identity, and returns a copy of it that is fit to store. If the identity
// is not valid, the error says what is wrong. An identity's JSON must not exceed 256 KiB.
func (id *Identity) Checked() (Identity, error) {
	if err := checkName("identity id", id.ID); err != nil {
		return Identity{}, err
	}
	if len(id.Traits) > 0 && !json.Valid(id.Traits) {
		return Identity{}, errors.New("identity traits are not valid JSON")
	}

	text, err := id.MarshalJSON()
	if err != nil {
		return Identity{}, fmt.Errorf("identity %w", err)
	}
	if err := checkIdentityJSON(text); err != nil {
		return Identity{}, err
	}

	checked := *id
	if id.Extra != "" {
		// The round trip through JSON drops any credentials that the caller has put into Extra.
		if err := checked.UnmarshalJSON(text); err != nil {
			return Identity{}, fmt.Errorf("identity %w", err)
		}
	}

	if len(id.Traits) > maxIdentityBytes {
		// The compact JSON was within the limit, so the excess is white space. Remove it.
		checked.Traits, err = marshal(id.Traits)
		return checked, err
	}

	checked.Traits = bytes.Clone(id.Traits)
	return checked, nil
}

// checkIdentityJSON returns an error unless an identity with this JSON can be stored and later be
// sent in a response.
func checkIdentityJSON(text []byte) error {
	if len(text) > maxIdentityBytes {
		return fmt.Errorf("identity JSON is %d bytes; the limit is 256 KiB (%d bytes)",
			len(text), maxIdentityBytes)
	}
	if !utf8.Valid(text) {
		return errors.New("identity traits or extra members are not valid UTF-8")
	}

	// Package json limits the depth of nesting, and a response may put an identity inside a
	// session inside a list. The identity must leave room for those outer levels.
	nested := slices.Concat([]byte("[[["), text, []byte("]]]"))
	if !json.Valid(nested) {
		return errors.New("identity traits are nested too deeply")
	}
	return nil
}

// checkName returns an error unless name is safe to put into a header or a log. The error calls
// the name what.
func checkName(what, name string) error {
	if name == "" {
		return fmt.Errorf("%s is empty", what)
	}
	if !utf8.ValidString(name) {
		return fmt.Errorf("%s is not valid UTF-8", what)
	}
	if strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%s contains a control character", what)
	}
	if strings.TrimSpace(name) != name {
		return fmt.Errorf("%s begins or ends with a space", what)
	}
	return nil
}
