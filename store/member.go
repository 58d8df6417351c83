package store

import (
	"encoding/json"
	"time"
)

// A member binds one member of a JSON object to a field of a struct.
type member struct {
	name string

	// unset reports whether the field has no value, and is therefore left out of the JSON.
	unset func() bool

	// write returns the field as JSON.
	write func() ([]byte, error)

	// read sets the field from JSON. It is nil for a member that is dropped.
	read func(json.RawMessage) error
}

// field returns a member for the field at p, which is left out whenever unset returns true.
func field[T any](name string, p *T, unset func() bool) member {
	return member{
		name:  name,
		unset: unset,
		write: func() ([]byte, error) {
			return marshal(p)
		},
		read: func(raw json.RawMessage) error {
			// Unmarshal would merge the JSON into what the field already holds.
			var zero T
			*p = zero
			return json.Unmarshal(raw, p)
		},
	}
}

// required returns a member that is always written.
func required[T any](name string, p *T) member {
	return field(name, p, func() bool { return false })
}

// optional returns a member that is left out if the field has its zero value.
func optional[T comparable](name string, p *T) member {
	return field(name, p, func() bool {
		var zero T
		return *p == zero
	})
}

// optionalTime returns a member that is left out if the time is zero.
func optionalTime(name string, p *time.Time) member {
	return field(name, p, func() bool { return p.IsZero() })
}

// optionalList returns a member that is left out if the list is empty.
func optionalList[T any](name string, p *[]T) member {
	return field(name, p, func() bool { return len(*p) == 0 })
}

// optionalIdentity returns a member that is left out if the identity has no id, state, traits or
// extra members.
func optionalIdentity(name string, p *Identity) member {
	return field(name, p, func() bool {
		return p.ID == "" && p.State == "" && len(p.Traits) == 0 && p.Extra == ""
	})
}

// requiredJSON returns a member for a field that holds JSON. An empty field is written as {}.
func requiredJSON(name string, p *json.RawMessage) member {
	m := required(name, p)
	m.write = func() ([]byte, error) {
		if len(*p) == 0 {
			return []byte("{}"), nil
		}
		return marshal(p)
	}
	return m
}

// dropped returns a member that is never read, written or kept in an [Extra].
func dropped(name string) member {
	return member{
		name:  name,
		unset: func() bool { return true },
	}
}
