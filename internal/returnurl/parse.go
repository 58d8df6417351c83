package returnurl

import (
	"errors"
	"net/url"
	"strings"
	"unicode/utf8"
)

// maxURLBytes is the length of the longest URL that a user may be sent to.
const maxURLBytes = 8 << 10

// A location is the part of an absolute URL that decides whether users may be sent there.
type location struct {
	origin string // in lower case, without a default port
	path   string // escaped
}

// formatOrigin returns an origin in the form that a location holds.
func formatOrigin(scheme, host string) string {
	defaultPort := ":80"
	if scheme == "https" {
		defaultPort = ":443"
	}
	return scheme + "://" + strings.TrimSuffix(strings.ToLower(host), defaultPort)
}

// parseSetting parses the base URL or an allowed URL, and drops a trailing slash from its path.
// Its error is worded to follow the name of the setting.
func parseSetting(raw string) (location, error) {
	loc, ok := parseAbsolute(raw)
	if !ok || strings.ContainsAny(raw, "?#*") {
		return location{}, errors.New(
			"must be an absolute http or https URL with no user, wildcard, dot segment, query or fragment")
	}

	loc.path = strings.TrimSuffix(loc.path, "/")
	return loc, nil
}

// parseAbsolute parses an http or https URL. It reports false for any other URL, and for one
// that might take a browser to a different place than net/url says.
func parseAbsolute(raw string) (location, bool) {
	u, err := url.Parse(raw)
	if err != nil || !isUnambiguous(raw) {
		return location{}, false
	}
	if u.Scheme != "http" && u.Scheme != "https" {
		return location{}, false
	}
	if u.User != nil || u.Hostname() == "" {
		return location{}, false
	}

	// Browsers decode and normalize such a host, which can turn it into another.
	if strings.ContainsFunc(u.Host, isNonASCIIOrPercent) {
		return location{}, false
	}

	// A dot segment could climb out of an allowed path.
	if hasDotSegment(u.Path) {
		return location{}, false
	}

	return location{origin: formatOrigin(u.Scheme, u.Host), path: u.EscapedPath()}, true
}

func isNonASCIIOrPercent(c rune) bool {
	return c >= utf8.RuneSelf || c == '%'
}

// hasDotSegment reports whether a decoded path has a segment "." or "..". Like a browser, it
// takes a backslash for a slash. It ignores trailing spaces, which a browser drops at the end of a URL.
func hasDotSegment(path string) bool {
	isSeparator := func(c rune) bool { return c == '/' || c == '\\' }
	for segment := range strings.FieldsFuncSeq(path, isSeparator) {
		segment = strings.TrimRight(segment, " ")
		if segment == "." || segment == ".." {
			return true
		}
	}
	return false
}

// isAbsolute reports whether parseAbsolute accepts raw.
func isAbsolute(raw string) bool {
	_, ok := parseAbsolute(raw)
	return ok
}

// isLocal reports whether a browser reads raw as a path on the current site.
func isLocal(raw string) bool {
	return strings.HasPrefix(raw, "/") && !strings.HasPrefix(raw, "//") && isUnambiguous(raw)
}

// isUnambiguous reports whether raw is valid UTF-8, is not too long, and is free of the bytes that
// browsers read differently from net/url. Browsers drop tabs and newlines, and take a backslash
// for a slash.
//
// A backslash is allowed only after a question mark. It is not safe in a fragment that comes
// before one, because http.Redirect cleans everything up to the question mark as a path.
func isUnambiguous(raw string) bool {
	if len(raw) > maxURLBytes || !utf8.ValidString(raw) {
		return false
	}

	inQuery := false
	for i := range len(raw) {
		c := raw[i]
		switch {
		case c < ' ' || c == 0x7f:
			return false
		case c == '\\' && !inQuery:
			return false
		case c == '?':
			inQuery = true
		}
	}
	return true
}
