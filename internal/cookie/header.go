package cookie

import (
	"iter"
	"strings"
)

// Values yields the value of each cookie called name in the lines of a Cookie
// header. Unlike net/http it allocates nothing for other people's cookies, and is
// not put off by their number or their syntax.
func Values(lines []string, name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest, value := range WithPrefix(lines, name) {
			if rest == "" && !yield(value) {
				return
			}
		}
	}
}

// WithPrefix is Values for each cookie whose name begins with prefix. It also yields the rest of the name.
func WithPrefix(lines []string, prefix string) iter.Seq2[string, string] {
	return func(yield func(rest, value string) bool) {
		for _, line := range lines {
			for line != "" {
				var pair string
				pair, line, _ = strings.Cut(line, ";")
				pair, ok := strings.CutPrefix(trim(pair), prefix)
				if !ok {
					continue
				}
				rest, value, _ := strings.Cut(pair, "=")
				if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
					value = value[1 : len(value)-1]
				}
				if value != "" && !yield(trim(rest), value) {
					return
				}
			}
		}
	}
}

func trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}
