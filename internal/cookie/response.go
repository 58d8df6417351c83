package cookie

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
)

// set puts c into a response, in place of any cookie of the same name that is there already.
// It forbids caching, so that the cookie cannot be served to another user.
func set(h http.Header, c *http.Cookie) {
	unset(h, c.Name)
	h["Set-Cookie"] = append(h["Set-Cookie"], c.String())
	caching.Forbid(h)
}

// unset takes the named cookie out of a response. It does not affect the browser's copy.
func unset(h http.Header, name string) {
	lines := h["Set-Cookie"]
	if len(lines) == 0 {
		return
	}

	h["Set-Cookie"] = slices.DeleteFunc(lines, func(line string) bool {
		return strings.HasPrefix(line, name+"=")
	})
}

// expire tells the browser to drop the cookie that has the name and attributes of c.
func expire(h http.Header, c http.Cookie) {
	c.Expires = time.Unix(0, 0)
	c.MaxAge = -1
	set(h, &c)
}

// maxAge converts d to a value for [http.Cookie.MaxAge]. The result is at least one second,
// because zero would make the cookie last until the browser closes.
func maxAge(d time.Duration) int {
	seconds := int(d.Round(time.Second) / time.Second)
	return max(1, seconds)
}

// After returns the lines of the Cookie header that a browser will send once it has received
// the response. It matches cookies by name alone, and ignores their domains and paths.
func After(cookieLines []string, response http.Header) []string {
	if len(response["Set-Cookie"]) == 0 {
		return cookieLines
	}

	pairs := strings.Split(strings.Join(cookieLines, ";"), ";")
	parser := http.Response{Header: response}
	for _, c := range parser.Cookies() {
		pairs = slices.DeleteFunc(pairs, func(pair string) bool {
			return pair == "" || strings.HasPrefix(trimBlanks(pair), c.Name+"=")
		})

		// A negative MaxAge deletes the cookie.
		if c.MaxAge >= 0 {
			pairs = append(pairs, c.Name+"="+c.Value)
		}
	}
	return []string{strings.Join(pairs, ";")}
}
