package forwardauth

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// hasDotSegment reports whether any upstream might find a segment "." or ".." in path, however
// many times it decodes the path. Such a segment could lead out of the directory whose policy
// the request was checked against.
func hasDotSegment(path string) bool {
	// Most paths have nothing to decode. Overlong UTF-8 can arrive without being escaped.
	if strings.ContainsAny(path, "% \t") || !utf8.ValidString(path) {
		path = decodeFully(path)
		path = decodeOverlong(path)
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

// overlongPrefixes are the bytes with which overlong UTF-8 begins an ASCII character. Two more bytes
// follow each of them, and hold the character's seven bits.
var overlongPrefixes = []string{"\xe0", "\xf0\x80", "\xf8\x80\x80", "\xfc\x80\x80\x80"}

// decodeOverlong replaces each ASCII character that is spelled in two or more bytes with the character
// itself. UTF-8 forbids such spellings, but a lax decoder accepts them. They are not simply refused,
// because the same bytes are ordinary text in older encodings such as GBK.
func decodeOverlong(path string) string {
	var out strings.Builder
	out.Grow(len(path))
	for path != "" {
		c, size := firstByteOrOverlong(path)
		out.WriteByte(c)
		path = path[size:]
	}
	return out.String()
}

// firstByteOrOverlong returns the overlong character at the start of s, or else s's first byte.
func firstByteOrOverlong(s string) (c byte, size int) {
	// In the form with two bytes, the first is 0xc0 or 0xc1. In the longer forms it is 0x80 or 0x81.
	marker := byte(0xc0)
	start := 0
	for _, prefix := range overlongPrefixes {
		if strings.HasPrefix(s, prefix) {
			marker = 0x80
			start = len(prefix)
		}
	}

	if len(s) < start+2 || s[start]&^1 != marker || s[start+1]&0xc0 != 0x80 {
		return s[0], 1
	}
	return (s[start]&1)<<6 | s[start+1]&0x3f, start + 2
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
