package cookie

import (
	"iter"
	"strings"
)

// Values yields the value of each cookie called name in the lines of a Cookie header. It skips
// empty values.
//
// Unlike net/http, it allocates nothing for the request's other cookies, and finds the cookie
// however many others there are and however malformed they may be.
func Values(lines []string, name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for suffix, value := range WithPrefix(lines, name) {
			if suffix != "" {
				continue
			}
			if !yield(value) {
				return
			}
		}
	}
}

// WithPrefix is like [Values], but finds each cookie whose name begins with prefix. It yields
// the rest of the name, and the value.
func WithPrefix(lines []string, prefix string) iter.Seq2[string, string] {
	return func(yield func(suffix, value string) bool) {
		for _, line := range lines {
			for line != "" {
				var pair string
				pair, line, _ = strings.Cut(line, ";")

				rest, ok := strings.CutPrefix(trimBlanks(pair), prefix)
				if !ok {
					continue
				}

				suffix, value, _ := strings.Cut(rest, "=")
				value = trimQuotes(value)
				if value == "" {
					continue
				}

				if !yield(trimBlanks(suffix), value) {
					return
				}
			}
		}
	}
}

// trimBlanks removes the spaces and tabs at both ends of s.
func trimBlanks(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// trimQuotes removes the pair of double quotes that RFC 6265 allows around a cookie's value.
func trimQuotes(s string) string {
	if len(s) > 1 && s[0] == '"' && s[len(s)-1] == '"' {
		return s[1 : len(s)-1]
	}
	return s
}
