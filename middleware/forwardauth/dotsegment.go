package forwardauth

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// hasDotSegment reports whether any upstream might find a segment "." or ".." in path, however
// many times it decodes the path. Such a segment could lead out of the directory whose policy
// the request was checked against. Overlong UTF-8 is always taken to hide one.
func hasDotSegment(path string) bool {
	// Most paths have nothing to decode. Overlong UTF-8 can arrive without being escaped.
	if strings.ContainsAny(path, "% \t") || !utf8.ValidString(path) {
		path = decodeFully(path)
		if hasOverlongASCII(path) {
			return true
		}
		path = percentUEscapes.Replace(path)
	}

	isSeparator := func(c rune) bool { return c == '/' || c == '\\' }
	for segment := range strings.FieldsFuncSeq(path, isSeparator) {
		if isDotSegment(segment) {
			return true
		}
	}
	return false
}

// isDotSegment reports whether segment is "." or "..", either alone or followed by a byte at
// which some servers stop reading it.
func isDotSegment(segment string) bool {
	rest, ok := strings.CutPrefix(segment, ".")
	if !ok {
		return false
	}

	rest = strings.TrimPrefix(rest, ".")
	return rest == "" || strings.ContainsAny(rest[:1], ";?#\x00")
}

// percentUEscapes decodes the nonstandard escapes that some old servers take for a dot or a separator.
var percentUEscapes = strings.NewReplacer(
	"%u002e", ".", "%u002E", ".",
	"%u002f", "/", "%u002F", "/",
	"%u005c", `\`, "%u005C", `\`,
)

// hasOverlongASCII reports whether path spells an ASCII character in two or more bytes. UTF-8 forbids
// that, but a lax decoder accepts it, and could then find a dot, a separator or any other path.
func hasOverlongASCII(path string) bool {
	for i := 0; i+1 < len(path); i++ {
		lead := path[i]
		next := path[i+1]

		isTwoBytes := (lead == 0xc0 || lead == 0xc1) && next&0xc0 == 0x80
		isLonger := (lead == 0xe0 || lead == 0xf0 || lead == 0xf8 || lead == 0xfc) && (next == 0x80 || next == 0x81)
		if isTwoBytes || isLonger {
			return true
		}
	}
	return false
}

// decodeFully decodes percent escapes until none is left, so that "%252e" becomes ".", and then
// drops whitespace. It leaves malformed escapes as they are, and takes linear time however deeply
// escapes are nested.
func decodeFully(path string) string {
	out := make([]byte, 0, len(path))
	for i := range len(path) {
		out = append(out, path[i])

		// The new byte may complete an escape, and the decoded byte may complete another.
		for len(out) >= escapeLength {
			start := len(out) - escapeLength
			c, ok := decodeEscape(string(out[start:]))
			if !ok {
				break
			}
			out = append(out[:start], c)
		}
	}
	return string(dropWhitespace(out))
}

// dropWhitespace removes the spaces and control characters that some servers trim. It keeps NUL,
// at which some servers stop reading.
func dropWhitespace(path []byte) []byte {
	return slices.DeleteFunc(path, func(c byte) bool {
		return c != 0 && c <= ' '
	})
}
