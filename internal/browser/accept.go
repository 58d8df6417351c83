package browser

import (
	"strconv"
	"strings"
)

// prefersHTML reports whether the lines of an Accept header name text/html and rank
// nothing above it. Between HTML and JSON of equal weight, the first named wins.
func prefersHTML(lines []string) bool {
	var html, earlierJSON, best float64
	for _, line := range lines {
		for line != "" {
			var item string
			item, line = cutOutsideQuotes(line, ',')
			mediaType, params := cutOutsideQuotes(item, ';')
			mediaType = strings.TrimSpace(mediaType)
			if mediaType == "" || strings.EqualFold(mediaType, "text/vnd.turbo-stream.html") { // Turbo names HTML after it
				continue
			}
			q := weight(params)
			best = max(best, q)
			if strings.EqualFold(mediaType, "text/html") {
				html = max(html, q)
			} else if html == 0 && strings.EqualFold(mediaType, "application/json") {
				earlierJSON = max(earlierJSON, q)
			}
		}
	}
	return html == best && html > earlierJSON
}

// weight returns the q parameter. One that cannot be read counts as a refusal.
func weight(params string) float64 {
	for params != "" {
		var param string
		param, params = cutOutsideQuotes(params, ';')
		if name, value, _ := strings.Cut(param, "="); strings.EqualFold(strings.TrimSpace(name), "q") {
			if q, err := strconv.ParseFloat(strings.TrimSpace(value), 64); err == nil && q >= 0 && q <= 1 {
				return q
			}
			return 0
		}
	}
	return 1
}

func cutOutsideQuotes(s string, separator byte) (before, after string) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == separator && !quoted:
			return s[:i], s[i+1:]
		}
	}
	return s, ""
}
