// Package reserved keeps a session's own lifetime and its device's key in one reserved member of
// Session.Extra, which is the only place that every release and every store preserves. It imports
// only the standard library.
//
// A stored session keeps the member in its JSON, because a store may save sessions that way. It
// is removed from every session that the application hands in. In one that the application is
// given, all that remains of it is a mark for Session.DeviceBound, which JSON leaves out.
package reserved

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"
)

// In a stored session the member is a string: the version, and then these fields with commas
// between. Missing fields are empty, and later releases may append more.
const (
	lifespanField  = iota // in nanoseconds; 0 stands for the usual lifetime
	idleField             // in nanoseconds
	transientField        // "t" or nothing
	keyField              // the device's public key, as PKIX in base 64
	spentField            // the names of the last eight challenges that it has answered, with dots between

	version     = "1,"
	usualFields = "0,0,"
)

// Lifetime is middleware.Lifetime.
type Lifetime struct {
	Lifespan, IdleTimeout time.Duration
	TransientCookie       bool
}

// Extra returns the Extra of a new session with this lifetime.
func (l Lifetime) Extra() string { return withFields("", l.fields()) }

func (l Lifetime) fields() []string {
	fields := []string{strconv.FormatInt(int64(l.Lifespan), 10), strconv.FormatInt(int64(l.IdleTimeout), 10), ""}
	if l.TransientCookie {
		fields[transientField] = "t"
	}
	return fields
}

// unreadable stands for a member that is damaged. It ends the session.
var unreadable = Lifetime{Lifespan: 1, IdleTimeout: 1}

// LifetimeIn returns a stored session's own lifetime or, if it has none, usual.
func LifetimeIn(extra string, usual Lifetime) Lifetime {
	if extra == "" || strings.HasPrefix(extra, memberStart+version+usualFields) { // the second for speed
		return usual
	}
	fields, ok := fieldsIn(extra)
	if !ok || strings.HasPrefix(fields, usualFields) {
		return usual
	}
	lifespan, lifespanErr := strconv.ParseInt(field(fields, lifespanField), 10, 64)
	idle, idleErr := strconv.ParseInt(field(fields, idleField), 10, 64)
	if lifespanErr != nil || idleErr != nil || lifespan <= 0 || idle < 0 {
		return unreadable
	}
	return Lifetime{time.Duration(lifespan), time.Duration(idle), field(fields, transientField) == "t"}
}

// Binding ties a session to a device. Its fields are package dbsc's to shape, in letters,
// digits and "-_.". Release 1's whoami shows them, so they hold no secret.
type Binding struct {
	Key   string // empty unless the session is bound
	Spent string // the challenges that the key has answered lately
}

// BindingIn returns a stored session's binding.
func BindingIn(extra string) Binding {
	fields, _ := fieldsIn(extra)
	return Binding{field(fields, keyField), field(fields, spentField)}
}

// Into returns a stored session's Extra with this binding.
func (b Binding) Into(extra string) string {
	fields := Lifetime{}.fields()
	if text, ok := fieldsIn(extra); ok {
		fields = strings.Split(text, ",")
	}
	for len(fields) <= spentField {
		fields = append(fields, "")
	}
	fields[keyField], fields[spentField] = b.Key, b.Spent
	return withFields(extra, fields)
}

// HasKey reports whether a stored session is bound.
func HasKey(extra string) bool {
	if extra == "" {
		return false
	}
	fields, _ := fieldsIn(extra)
	key := from(fields, keyField)
	return key != "" && key[0] != ','
}

// fieldsIn fails if there is no member, or one that was imported before the name was reserved.
// It does not allocate, unless a store has rewritten the JSON.
func fieldsIn(extra string) (fields string, ok bool) {
	text, ok := strings.CutPrefix(extra, memberStart)
	if ok {
		text, _, _ = strings.Cut(text, `"`)
	} else if value := memberIn(extra); value != nil {
		text = textOf(value)
	} else {
		return "", false
	}
	if fields, ok = strings.CutPrefix(text, version); !ok {
		return "", false
	}
	return fields, true
}

func textOf(value json.RawMessage) (text string) {
	_ = json.Unmarshal(value, &text) // anything but a string is not ours
	return text
}

func field(fields string, index int) string {
	text, _, _ := strings.Cut(from(fields, index), ",")
	return text
}

// from returns one field and those after it.
func from(fields string, index int) string {
	for ; index > 0 && fields != ""; fields = fields[1:] {
		if fields[0] == ',' {
			index--
		}
	}
	return fields
}

func withFields(extra string, fields []string) string {
	return withMember(extra, `"`+version+strings.Join(fields, ",")+`"`)
}
