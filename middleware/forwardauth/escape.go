package forwardauth

import (
	"net/url"
	"strings"
)

// emptySegment is put between two slashes of a variant, because a mux would otherwise merge them.
// No request can contain it, so it matches a pattern's wildcards but none of its literal segments.
const emptySegment = "\x00"

// setPath sets the path of u so that a mux splits it into exactly the segments of v.
func (v pathVariant) setPath(u *url.URL) {
	// Matches cannot overlap, so a run of three slashes or more needs a second round.
	path := string(v)
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/"+emptySegment+"/")
	}

	u.Path, _ = url.PathUnescape(path) // A variant has only well-formed escapes.
	u.RawPath = ""

	// Only RawPath can tell the mux that an escaped slash does not separate segments.
	if strings.Contains(path, "%2f") {
		u.RawPath = escapeVariant(path)
	}
}

// escapeVariant turns a variant into a valid RawPath. It leaves the variant's slashes and escapes
// as they are, and escapes every other byte that is not safe in a URL.
func escapeVariant(path string) string {
	const hexDigits = "0123456789ABCDEF"

	var out strings.Builder
	out.Grow(len(path))
	for i := 0; i < len(path); i++ {
		c := path[i]
		if c == '%' {
			// The variant has this escape in lower case, and net/url writes escapes in upper case.
			c, _ = decodeEscape(path[i:])
			i += escapeLength - 1
		} else if isSafeInPath(c) {
			out.WriteByte(c)
			continue
		}

		out.Write([]byte{'%', hexDigits[c>>4], hexDigits[c&0xf]})
	}
	return out.String()
}

// escapedLength returns the length of the escaped path that a mux gets for v. The work of routing
// follows that length, which can be four times the length of v.
func (v pathVariant) escapedLength() int {
	length := 0
	for i := range len(v) {
		switch {
		case v[i] == '/' && i > 0 && v[i-1] == '/':
			// An emptySegment comes before this slash.
			length += escapeLength + 1
		case v[i] == '%' || isSafeInPath(v[i]):
			length++
		default:
			length += escapeLength
		}
	}
	return length
}

// isSafeInPath reports whether net/url leaves c as it is when it escapes a path.
func isSafeInPath(c byte) bool {
	switch c {
	case '/', '-', '_', '.', '~', '$', '&', '+', ',', ':', ';', '=', '@':
		return true
	default:
		return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
	}
}
