// Package reserved keeps a session's own lifetime, its device's key and the deadline of a pending
// login in one reserved member of the JSON object in Session.Extra. That is the only place that every
// release and every store preserves. The package imports only the standard library.
//
// A stored session keeps the member in its JSON, because a store may save sessions as JSON. The
// member is removed from every session that the application hands in. In a session that is handed
// to the application, it is reduced to a mark for a bound or pending session, which JSON leaves out.
package reserved

import (
	"encoding/json"
	"strings"
)

const (
	memberName = "sessiongate"

	// memberStart begins an Extra whose first member is the reserved one. Nearly every Extra
	// that has the member looks like this, and can be read without parsing JSON.
	memberStart = `{"` + memberName + `":"`

	// boundMark is the member's value in the application's copy of a bound session.
	boundMark = "true"

	// pendingMark is its value in the copy of a pending session, which is never bound.
	pendingMark = `["pending"]`

	// onlyBoundMark is the Extra of a bound session's copy if it has no other members.
	onlyBoundMark = `{"` + memberName + `":` + boundMark + `}`
)

// Strip returns extra without the reserved member, even if its name is spelt with JSON escapes.
func Strip(extra string) string {
	mayHaveMember := strings.Contains(extra, memberName) || strings.Contains(extra, `\u`)
	if !mayHaveMember {
		return extra
	}

	// Four quotation marks enclose one name and one string, so there can be no other member.
	isOnlyMember := strings.HasPrefix(extra, memberStart) && strings.Count(extra, `"`) == 4
	if isOnlyMember || extra == onlyBoundMark {
		return ""
	}

	object := parseObject(extra)
	if object[memberName] == nil {
		return extra
	}

	delete(object, memberName)
	if len(object) == 0 {
		return ""
	}
	return formatObject(object)
}

// ForApplication returns what the application may see of a stored session's Extra.
func ForApplication(extra string) string {
	if HasKey(extra) {
		return withMember(extra, boundMark)
	}
	if _, isPending := PendingUntil(extra); isPending {
		return withMember(extra, pendingMark)
	}
	return Strip(extra)
}

// ForJSON removes the mark that [ForApplication] leaves. It keeps the member of a stored session.
func ForJSON(extra string) string {
	if hasBoundMark(extra) || IsPending(extra) {
		return Strip(extra)
	}
	return extra
}

// IsBound reports whether a session is bound to a device. Unlike [HasKey], it also works for the
// application's copy of a session.
func IsBound(extra string) bool {
	return hasBoundMark(extra) || HasKey(extra)
}

func hasBoundMark(extra string) bool {
	return extra == onlyBoundMark || string(memberValue(extra)) == boundMark
}

// memberText returns the member's value if that is a string, and otherwise "". It does not
// allocate, unless another member comes first or a store has reformatted the JSON.
func memberText(extra string) string {
	if rest, ok := strings.CutPrefix(extra, memberStart); ok {
		text, _, _ := strings.Cut(rest, `"`)
		return text
	}

	value := memberValue(extra)
	if value == nil {
		return ""
	}

	var text string
	if err := json.Unmarshal(value, &text); err != nil {
		return ""
	}
	return text
}

// memberValue returns the member's JSON value, or nil if there is no such member.
func memberValue(extra string) json.RawMessage {
	if !strings.Contains(extra, `"`+memberName+`"`) {
		return nil
	}
	return parseObject(extra)[memberName]
}

// withMember returns extra with the member set to a JSON value.
func withMember(extra, value string) string {
	object := parseObject(Strip(extra))
	if object != nil {
		object[memberName] = json.RawMessage(value)
		return formatObject(object)
	}

	// The constant spares an allocation in each copy of a bound session.
	if value == boundMark {
		return onlyBoundMark
	}
	return `{"` + memberName + `":` + value + `}`
}

// parseObject returns the members of a JSON object, or nil if extra is anything else.
func parseObject(extra string) map[string]json.RawMessage {
	if extra == "" {
		return nil
	}

	var object map[string]json.RawMessage
	if err := json.Unmarshal([]byte(extra), &object); err != nil {
		return nil
	}
	return object
}

func formatObject(object map[string]json.RawMessage) string {
	// This cannot fail, because each value has just been parsed or was written by this package.
	text, _ := json.Marshal(object)
	return string(text)
}
