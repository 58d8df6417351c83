package reserved

import "strings"

// version begins the member's text in a stored session.
const version = "1,"

// fields is the content of the member in a stored session. The member is a JSON string: the
// version, and then these fields in this order, with commas between them. Those after the third may
// be missing from the end of the string, and are then empty.
type fields struct {
	lifespan    string // in nanoseconds; "0" here and in idleTimeout stands for the usual lifetime
	idleTimeout string // in nanoseconds
	transient   string // "t" if the cookie is transient
	deviceKey   string // the device's public key, as PKIX in base 64
	spent       string // the last eight challenges that the device has answered, with dots between

	// pendingUntil is set while the login waits for its second factor. It is in Unix milliseconds.
	pendingUntil string

	// unknown holds the fields that a later release has appended, each with the comma before
	// it. They are written back as they were found.
	unknown string
}

// parseFields reads the text of a stored session's member. It fails if there is no member, or if
// the member has another form because it was imported before the name was reserved.
func parseFields(text string) (fields, bool) {
	rest, ok := strings.CutPrefix(text, version)
	if !ok {
		return fields{}, false
	}

	var f fields
	f.lifespan, rest, _ = strings.Cut(rest, ",")
	f.idleTimeout, rest, ok = strings.Cut(rest, ",")
	if !ok {
		// Every release writes at least three fields. With no lifespan, the session has ended.
		return fields{}, true
	}

	f.transient, rest, _ = strings.Cut(rest, ",")
	f.deviceKey, rest, _ = strings.Cut(rest, ",")
	f.spent, rest, _ = strings.Cut(rest, ",")
	f.pendingUntil, _, _ = strings.Cut(rest, ",")
	f.unknown = rest[len(f.pendingUntil):]
	return f, true
}

// fieldsOrUsual returns the fields of a stored session. A session without the member has the usual
// lifetime, and nothing else.
func fieldsOrUsual(extra string) fields {
	f, ok := parseFields(memberText(extra))
	if !ok {
		return Lifetime{}.fields()
	}
	return f
}

// into returns extra with these fields as its member.
func (f fields) into(extra string) string {
	text := version + f.lifespan + "," + f.idleTimeout + "," + f.transient

	hasTail := f.pendingUntil != "" || f.unknown != ""
	if f.deviceKey != "" || f.spent != "" || hasTail {
		text += "," + f.deviceKey + "," + f.spent
	}
	if hasTail {
		text += "," + f.pendingUntil + f.unknown
	}
	return withMember(extra, `"`+text+`"`)
}
