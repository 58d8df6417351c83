package browser

import (
	"net/http"
	"strconv"
	"strings"
)

// turboStream is the media type that Turbo lists ahead of text/html when it submits a form.
const turboStream = "text/vnd.turbo-stream.html"

// prefersHTML reports whether the lines of an Accept header name text/html and rank nothing
// above it. If HTML and JSON have the same weight, the one that is named first wins.
func prefersHTML(lines []string) bool {
	w := weightsOf(lines)
	return w.html == w.highest && w.html > w.json
}

// PrefersJSON reports whether the Accept header names application/json, and ranks it above HTML.
func PrefersJSON(h http.Header) bool {
	w := weightsOf(h["Accept"])
	return w.json > 0 && w.json >= w.html
}

// weights holds the q values of an Accept header. A type that is not named has 0.
type weights struct {
	html    float64
	json    float64 // JSON is left out where it comes after HTML with no more weight
	highest float64
}

func weightsOf(lines []string) weights {
	var w weights
	for _, line := range lines {
		for line != "" {
			var item string
			item, line = cutOutsideQuotes(line, ',')

			mediaType, params := cutOutsideQuotes(item, ';')
			mediaType = strings.TrimSpace(mediaType)

			// Turbo shows an HTML page too, so its own type must not outrank HTML.
			if mediaType == "" || strings.EqualFold(mediaType, turboStream) {
				continue
			}

			q := weight(params)
			w.highest = max(w.highest, q)
			switch {
			case strings.EqualFold(mediaType, "text/html"):
				w.html = max(w.html, q)
			case q > w.html && strings.EqualFold(mediaType, "application/json"):
				w.json = max(w.json, q)
			}
		}
	}
	return w
}

// weight returns the q parameter of a media type, or 1 if it has none. An invalid q counts
// as 0, which means that the type is not acceptable.
func weight(params string) float64 {
	for params != "" {
		var param string
		param, params = cutOutsideQuotes(params, ';')

		name, value, _ := strings.Cut(param, "=")
		if !strings.EqualFold(strings.TrimSpace(name), "q") {
			continue
		}

		q, err := strconv.ParseFloat(strings.TrimSpace(value), 64)
		inRange := q >= 0 && q <= 1 // false for NaN
		if err != nil || !inRange {
			return 0
		}
		return q
	}
	return 1
}

// cutOutsideQuotes slices s around the first separator that is not inside a quoted string.
// If there is no such separator, it returns s and "".
func cutOutsideQuotes(s string, separator byte) (before, after string) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == '"':
			quoted = !quoted
		case s[i] == '\\' && quoted:
			i++ // Skip the escaped byte.
		case s[i] == separator && !quoted:
			return s[:i], s[i+1:]
		}
	}
	return s, ""
}
