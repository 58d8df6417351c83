package forwardauth

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxPathBytes = 16 << 10

// hasDotSegment reports whether any upstream might find "." or ".." in a path, however often
// it decodes that.
func hasDotSegment(path string) bool {
	if strings.ContainsAny(path, "% \t") {
		path = overlong.Replace(fullyDecoded(path))
	}
	for segment := range strings.FieldsFuncSeq(path, func(c rune) bool { return c == '/' || c == '\\' }) {
		if segment[0] != '.' {
			continue
		}
		if rest := strings.TrimPrefix(segment[1:], "."); rest == "" || strings.ContainsAny(rest[:1], ";?#\x00") {
			return true
		}
	}
	return false
}

// overlong is what some old servers take for a dot or a separator.
var overlong = strings.NewReplacer("\xc0\xae", ".", "\xc0\xaf", "/", "\xc1\x9c", `\`, "%u002e", ".", "%u002E", ".")

// fullyDecoded undoes escapes of escapes in one pass, and drops the white space that some readers trim.
func fullyDecoded(path string) string {
	out := make([]byte, 0, len(path))
	for i := range len(path) {
		out = append(out, path[i])
		for n := len(out); n >= 3 && out[n-3] == '%'; n = len(out) {
			var decoded [1]byte
			if _, err := hex.Decode(decoded[:], out[n-2:]); err != nil {
				break
			}
			out = append(out[:n-3], decoded[0])
		}
	}
	return string(slices.DeleteFunc(out, func(c byte) bool { return c != 0 && c <= ' ' }))
}

// A reading is a path as some upstream sees it. It is decoded, but for the four bytes whose
// escapes readers disagree on: %2f, %5c, %3b and %25.
type reading string

// emptySegment stands between two slashes that are not merged, since a mux would merge them.
// No request can spell it, so it matches wildcards and no name.
const emptySegment = "\x00"

// habits are what an upstream may do to a path, in the order that it would. It may have any of them.
var habits = []func(string) string{
	asSlash(`\`), // as URL parsers do, before anything else
	withoutAuthority,
	withoutParameters,
	asSlash("%2f"),
	asSlash("%5c"),
	asSlash(`\`),
	withoutParameters,
	func(path string) string { return withoutParameters(strings.ReplaceAll(path, "%3b", ";")) },
	func(path string) string { path, _, _ = strings.Cut(path, ";"); return path }, // as if a query began there
	merged,
	lowerCase,
	withoutLastSlash,
}

// plainHabits are all that can change most paths.
var plainHabits = habits[len(habits)-2:]

// readings returns every way that an upstream might read a path. The first is the mux's own.
// Their number has a bound that does not depend on the path's length.
func readings(path string) ([]reading, error) {
	path, err := decoded(path)
	if err != nil {
		return nil, err
	}
	all, possible := append(make([]reading, 0, 2), reading(path)), habits
	if !strings.ContainsAny(path, `\%;`) && !strings.Contains(path, "//") {
		possible = plainHabits
	}
	for _, habit := range possible {
		for _, r := range all {
			if next := reading(habit(string(r))); next != r && !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	own := slices.Index(all, reading(merged(path)))
	all[0], all[own] = all[own], all[0]
	return all, nil
}

func decoded(path string) (string, error) {
	out := make([]byte, 0, len(path))
	for i := 0; i < len(path); i++ {
		c := [1]byte{path[i]}
		switch {
		case c[0] <= ' ' || c[0] == '#' || c[0] == 0x7f: // some readers drop it, and some stop there
			return "", errors.New("the path has a space, a control character or a # that is not escaped")
		case c[0] != '%':
			out = append(out, c[0])
			continue
		}
		if n, _ := hex.Decode(c[:], []byte(path[i+1:min(i+3, len(path))])); n != 1 || c[0] == 0 {
			return "", errors.New("the path has a broken escape, or %00")
		}
		if i += 2; bytes.ContainsAny(c[:], `/\;%`) {
			out = hex.AppendEncode(append(out, '%'), c[:])
		} else {
			out = append(out, c[0])
		}
	}
	return string(out), nil
}

func asSlash(spelling string) func(string) string {
	return func(path string) string { return strings.ReplaceAll(path, spelling, "/") }
}

// withoutAuthority takes "//a/b" for the host a, as a parser of relative URLs does.
func withoutAuthority(path string) string {
	if !strings.HasPrefix(path, "//") {
		return path
	}
	_, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
	return "/" + rest
}

func withoutParameters(path string) string {
	if !strings.Contains(path, ";") {
		return path
	}
	var out strings.Builder
	for segment := range strings.SplitSeq(path[1:], "/") {
		name, _, _ := strings.Cut(segment, ";")
		out.WriteByte('/')
		out.WriteString(name)
	}
	return out.String()
}

func withoutLastSlash(path string) string { return cmp.Or(strings.TrimSuffix(path, "/"), "/") }

func merged(path string) string {
	if !strings.Contains(path, "//") {
		return path
	}
	return string(slices.CompactFunc([]byte(path), func(a, b byte) bool { return a == '/' && b == '/' }))
}

// lowerCase also folds letters such as ſ, which readers that compare in upper case take for ASCII.
func lowerCase(path string) string {
	return strings.Map(func(c rune) rune {
		if upper := unicode.ToUpper(c); upper < utf8.RuneSelf {
			c = upper
		}
		return unicode.ToLower(c)
	}, path)
}

// setPath makes u's path one that a mux splits into r's segments.
func (r reading) setPath(u *url.URL) {
	path := string(r)
	for strings.Contains(path, "//") { // twice at most
		path = strings.ReplaceAll(path, "//", "/"+emptySegment+"/")
	}
	u.Path, _ = url.PathUnescape(path) // a reading has only whole escapes
	if u.RawPath = ""; strings.Contains(path, "%2f") {
		u.RawPath = escapedAgain.Replace((&url.URL{Path: path}).EscapedPath())
	}
}

// escapedAgain repairs a reading's own escapes after it has been escaped as a whole.
var escapedAgain = strings.NewReplacer("%252f", "%2F", "%255c", "%5C", "%253b", "%3B", "%2525", "%25")
