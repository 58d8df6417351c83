// Package returnurl decides where a user may be sent after signing in or out, and
// writes the login page's URL. It may import store.
package returnurl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"
)

const maxBytes = 8 << 10

// Site knows the application's own address, and the others that it may send users to.
type Site struct {
	base    *location // nil: each request's Host
	allowed []allowedSite
}

type location struct {
	origin string // lower case, with no default port
	path   string // escaped
}

// NewSite checks both settings. Errors name the setting.
func NewSite(baseURL string, allowed []string) (*Site, error) {
	site := &Site{}
	if baseURL != "" {
		base, err := parseSetting(baseURL)
		if err != nil {
			return nil, fmt.Errorf("BaseURL %w", err)
		}
		site.base = &base
	}
	for i, raw := range allowed {
		loc, err := parseAllowed(raw)
		if err != nil {
			return nil, fmt.Errorf("AllowedReturnURLs[%d] %w", i, err)
		}
		site.allowed = append(site.allowed, loc)
	}
	return site, nil
}

func parseSetting(raw string) (location, error) {
	loc, ok := parseAbsolute(raw)
	if !ok || strings.ContainsAny(raw, "?#*") {
		return location{}, errors.New("must be an absolute http or https URL with no user, wildcard, dot segment, query or fragment")
	}
	loc.path = strings.TrimSuffix(loc.path, "/")
	return loc, nil
}

// unambiguous refuses what browsers read differently from Go: they drop tabs and
// newlines, and take a backslash for a slash. A fragment is no shelter for one,
// because http.Redirect cleans everything before the query as a path.
func unambiguous(raw string) bool {
	if len(raw) > maxBytes || !utf8.ValidString(raw) {
		return false
	}
	inQuery := false
	for i := range len(raw) {
		c := raw[i]
		if c < ' ' || c == 0x7f || (c == '\\' && !inQuery) {
			return false
		}
		inQuery = inQuery || c == '?'
	}
	return true
}

// isLocal reports whether a browser reads raw as a path on the current site.
func isLocal(raw string) bool {
	return strings.HasPrefix(raw, "/") && !strings.HasPrefix(raw, "//") && unambiguous(raw)
}

// isAbsolute reports whether raw is an http or https URL with only one reading.
func isAbsolute(raw string) bool {
	_, ok := parseAbsolute(raw)
	return ok
}

func parseAbsolute(raw string) (location, bool) {
	u, err := url.Parse(raw)
	if err != nil || !unambiguous(raw) || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil || u.Hostname() == "" {
		return location{}, false
	}
	if strings.ContainsFunc(u.Host, func(c rune) bool { return c >= utf8.RuneSelf || c == '%' }) {
		return location{}, false
	}
	for segment := range strings.FieldsFuncSeq(u.Path, func(c rune) bool { return c == '/' || c == '\\' }) {
		if segment = strings.TrimRight(segment, " "); segment == "." || segment == ".." {
			return location{}, false // it could climb out of an allowed path
		}
	}
	return location{origin(u.Scheme, u.Host), u.EscapedPath()}, true
}

func origin(scheme, host string) string {
	defaultPort := ":80"
	if scheme == "https" {
		defaultPort = ":443"
	}
	return scheme + "://" + strings.TrimSuffix(strings.ToLower(host), defaultPort)
}

// BaseOrigin returns the origin of the base URL, or "" if there is none.
func (s *Site) BaseOrigin() string {
	if s.base == nil {
		return ""
	}
	return s.base.origin
}

type forwardedKey struct{}

// Forwarded marks the context of a request whose TLS, Host and RequestURI are those that the
// browser used, as a proxy reported them. They then count in place of the base URL.
func Forwarded(ctx context.Context) context.Context {
	return context.WithValue(ctx, forwardedKey{}, true)
}

func isForwarded(r *http.Request) bool { return r.Context().Value(forwardedKey{}) != nil }

func (s *Site) origin(r *http.Request) string {
	switch {
	case s.base != nil && !isForwarded(r):
		return s.base.origin
	case r.TLS != nil:
		return origin("https", r.Host)
	}
	plain := origin("http", r.Host)
	// A proxy says http if TLS ended at a balancer before it.
	if secure := origin("https", strings.TrimPrefix(plain, "http://")); isForwarded(r) && s.knows(secure) && !s.knows(plain) {
		return secure
	}
	return plain
}

// knows reports whether a setting names the origin.
func (s *Site) knows(origin string) bool {
	return origin == s.BaseOrigin() || slices.ContainsFunc(s.allowed, func(a allowedSite) bool { return a.covers(location{origin, a.path}) })
}

// Absolute returns the public URL of a path that this server was asked for.
func (s *Site) Absolute(r *http.Request, path string) string { return s.origin(r) + s.Public(path) }

// Public returns a path as browsers see it. One that begins with the prefix has not had it
// stripped by a proxy.
func (s *Site) Public(path string) string {
	if rest, ok := strings.CutPrefix(path, s.Prefix()); ok && (rest == "" || rest[0] == '/' || rest[0] == '?') {
		return path
	}
	return s.Prefix() + path
}

// Prefix returns the path of the base URL, or "".
func (s *Site) Prefix() string {
	if s.base == nil {
		return ""
	}
	return s.base.path
}

// Root returns the path of the application's front page.
func (s *Site) Root() string { return s.Prefix() + "/" }

// Clean returns raw if it leads to this site or an allowed one, and otherwise "".
func (s *Site) Clean(r *http.Request, raw string) string {
	if isLocal(raw) {
		return raw
	}
	loc, ok := parseAbsolute(raw)
	if !ok {
		return ""
	}
	if loc.origin == s.origin(r) {
		return raw
	}
	for _, a := range s.allowed {
		if a.covers(loc) {
			return raw
		}
	}
	return s.ownPath(r, raw)
}

// ownPath returns the path and query of an absolute URL on this site, or "".
func (s *Site) ownPath(r *http.Request, raw string) string {
	loc, ok := parseAbsolute(raw)
	// With no base URL, TLS may have ended at a proxy.
	if !ok || (loc.origin != s.origin(r) && (s.base != nil || loc.origin != origin("https", r.Host))) {
		return ""
	}
	_, rest, _ := strings.Cut(raw, "//")
	if i := strings.IndexAny(rest, "/?#"); i >= 0 {
		if path := "/" + strings.TrimPrefix(rest[i:], "/"); isLocal(path) {
			return path
		}
	}
	return ""
}

// Target returns the path and query that r asked this server for. Unlike r.URL, it is
// untouched by http.StripPrefix and routers.
func Target(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}
	u, err := url.ParseRequestURI(r.RequestURI)
	if err != nil {
		u = r.URL
	}
	if target := u.RequestURI(); strings.HasPrefix(target, "/") {
		return target
	}
	return "/"
}

// Requested returns the URL that r asked for: a path, unless there is a base URL. It is ""
// if a browser might read it otherwise than we do.
func (s *Site) Requested(r *http.Request) string {
	target := Target(r)
	if isForwarded(r) {
		target = s.origin(r) + target
	} else if s.base != nil || strings.HasPrefix(target, "//") {
		target = s.Absolute(r, target)
	}
	if !unambiguous(target) {
		return ""
	}
	return target
}

// SentFrom returns the path of the page that r was sent from, and what follows it, or "" unless
// that page is on this site.
func (s *Site) SentFrom(r *http.Request) string {
	return s.ownPath(r, cmp.Or(r.Header.Get("Hx-Current-Url"), r.Referer()))
}

// referrer is SentFrom in the form that Requested has.
func (s *Site) referrer(r *http.Request) string {
	path := s.SentFrom(r)
	if path != "" && isForwarded(r) {
		return s.origin(r) + path
	} else if path == "" || path == "/" {
		return path
	}
	return s.BaseOrigin() + path
}
