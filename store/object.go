package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// decodeObject reads a JSON object into the fields of members. It puts the object's other members
// into extra, so that encodeObject can write them again.
func decodeObject(data []byte, members []member, extra *Extra) error {
	var compact bytes.Buffer
	if err := json.Compact(&compact, data); err != nil {
		return err
	}

	var object map[string]json.RawMessage
	if err := json.Unmarshal(compact.Bytes(), &object); err != nil {
		return errors.New("not a JSON object")
	}

	for _, m := range members {
		raw, ok := object[m.name]
		if !ok || m.read == nil {
			continue
		}
		if isEmptyLevel(m.name, raw) {
			// Kratos writes an empty level for old rows. Its own SDK rejects that, so it must
			// not be written again.
			delete(object, m.name)
			continue
		}
		if err := m.read(raw); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}

	keepOnlyExtra(object, members)
	if len(object) == 0 {
		*extra = ""
		return nil
	}

	text, err := marshal(object)
	*extra = Extra(text)
	return err
}

// isEmptyLevel reports whether a member gives an assurance level as the empty string.
func isEmptyLevel(name string, raw json.RawMessage) bool {
	isLevel := name == "aal" || name == "authenticator_assurance_level"
	return isLevel && string(raw) == `""`
}

// encodeObject returns a JSON object that has the members whose fields are set, in their order,
// followed by the members of extra, sorted by name.
func encodeObject(members []member, extra Extra) ([]byte, error) {
	var others map[string]json.RawMessage
	if extra != "" {
		if err := json.Unmarshal([]byte(extra), &others); err != nil {
			return nil, fmt.Errorf("extra is not a JSON object: %w", err)
		}
		keepOnlyExtra(others, members)
	}
	for _, name := range slices.Sorted(maps.Keys(others)) {
		value := others[name]
		members = append(members, required(name, &value))
	}

	out := []byte{'{'}
	for _, m := range members {
		if m.unset() {
			continue
		}

		name, _ := marshal(m.name) // Marshaling a string cannot fail.
		value, err := m.write()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", m.name, err)
		}

		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(out, name...)
		out = append(out, ':')
		out = append(out, value...)
	}
	return append(out, '}'), nil
}

// keepOnlyExtra deletes from object what must not be kept in an [Extra]: the dropped members, and
// every member that a decoder would take for a field. It ignores case, as Go's decoder does.
//
// There is one exception. If the object spells out a field that is unset, for example as null,
// that member stays, so that a round trip gives the same JSON.
func keepOnlyExtra(object map[string]json.RawMessage, members []member) {
	for name, raw := range object {
		for _, m := range members {
			if !strings.EqualFold(name, m.name) {
				continue
			}

			isDropped := m.read == nil
			spellsUnsetField := name == m.name && !isDropped && m.unset() && isBlank(raw)
			if !spellsUnsetField {
				delete(object, name)
			}
		}
	}
}

// isBlank reports whether raw is one of the ways in which JSON can spell an unset field.
func isBlank(raw json.RawMessage) bool {
	switch string(raw) {
	case `null`, `""`, `[]`, `"aal0"`:
		return true
	}
	return false
}

// marshal is like [json.Marshal], but does not escape HTML. Whether to escape is for the outermost
// encoder to choose, and escaping would make some characters count more toward size limits than
// others.
func marshal[T any](v T) ([]byte, error) {
	var b bytes.Buffer
	enc := json.NewEncoder(&b)
	enc.SetEscapeHTML(false)

	err := enc.Encode(v)
	return bytes.TrimSuffix(b.Bytes(), []byte("\n")), err
}
