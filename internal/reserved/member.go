package reserved

import (
	"encoding/json"
	"strings"
)

const (
	member      = "sessiongate"
	memberStart = `{"` + member + `":"`
	// boundMark is the member's value in the application's copy of a bound session.
	boundMark = "true"
	onlyMark  = `{"` + member + `":` + boundMark + `}`
)

// Strip removes the reserved member, however its name is spelt.
func Strip(extra string) string {
	if !strings.Contains(extra, member) && !strings.Contains(extra, `\u`) {
		return extra
	}
	if alone := strings.HasPrefix(extra, memberStart) && strings.Count(extra, `"`) == 4; alone || extra == onlyMark {
		return ""
	}
	object := parse(extra)
	if object[member] == nil {
		return extra
	}
	if delete(object, member); len(object) == 0 {
		return ""
	}
	return format(object)
}

// ForApplication returns what the application may see of a stored session's Extra.
func ForApplication(extra string) string {
	if HasKey(extra) {
		return withMember(extra, boundMark)
	}
	return Strip(extra)
}

// ForJSON removes the mark that ForApplication left, and nothing else.
func ForJSON(extra string) string {
	if isMarked(extra) {
		return Strip(extra)
	}
	return extra
}

// IsBound is HasKey for the application's copies too.
func IsBound(extra string) bool { return isMarked(extra) || HasKey(extra) }

func isMarked(extra string) bool { return extra == onlyMark || string(memberIn(extra)) == boundMark }

func memberIn(extra string) json.RawMessage {
	if !strings.Contains(extra, `"`+member+`"`) {
		return nil
	}
	return parse(extra)[member]
}

// withMember sets the member to a JSON value.
func withMember(extra, value string) string {
	others := parse(Strip(extra))
	switch {
	case others != nil:
		others[member] = json.RawMessage(value)
		return format(others)
	case value == boundMark:
		return onlyMark
	}
	return `{"` + member + `":` + value + `}`
}

// parse returns nil unless extra is an object.
func parse(extra string) map[string]json.RawMessage {
	if extra == "" {
		return nil
	}
	var object map[string]json.RawMessage
	_ = json.Unmarshal([]byte(extra), &object)
	return object
}

func format(object map[string]json.RawMessage) string {
	text, _ := json.Marshal(object) // every value has just been parsed, or is ours
	return string(text)
}
