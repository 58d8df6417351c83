// Package returnurl decides where a user may be sent after signing in or out, and builds the
// URL of the login page. It is the library's defense against open redirects.
//
// It may import store.
package returnurl

import (
	"fmt"
	"net/http"
	"strings"
)

// A Site knows the application's public address, and the other sites to which the application
// may send users. It is safe for concurrent use.
type Site struct {
	base    *location // Config.BaseURL, or nil to go by the Host of each request
	allowed []allowedSite
}

// NewSite returns the Site for Config.BaseURL and Config.AllowedReturnURLs, either of which may
// be empty. An error begins with the name of the setting that is invalid.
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
		other, err := parseAllowed(raw)
		if err != nil {
			return nil, fmt.Errorf("AllowedReturnURLs[%d] %w", i, err)
		}
		site.allowed = append(site.allowed, other)
	}
	return site, nil
}

// BaseOrigin returns the origin of the base URL, or "" if there is no base URL.
func (s *Site) BaseOrigin() string {
	if s.base == nil {
		return ""
	}
	return s.base.origin
}

// Prefix returns the path of the base URL without a trailing slash, or "" if there is no
// base URL.
func (s *Site) Prefix() string {
	if s.base == nil {
		return ""
	}
	return s.base.path
}

// Root returns the path of the application's front page.
func (s *Site) Root() string {
	return s.Prefix() + "/"
}

// Public converts a path that this server was asked for into the path that browsers see. A
// proxy may or may not have stripped [Site.Prefix], so Public adds the prefix unless the path
// begins with it. The path may be followed by a query.
func (s *Site) Public(path string) string {
	rest, hasPrefix := strings.CutPrefix(path, s.Prefix())
	endsSegment := rest == "" || rest[0] == '/' || rest[0] == '?'
	if hasPrefix && endsSegment {
		return path
	}
	return s.Prefix() + path
}

// Absolute is like [Site.Public], but returns an absolute URL.
func (s *Site) Absolute(r *http.Request, path string) string {
	return s.origin(r) + s.Public(path)
}

// origin returns the origin under which the browser that sent r sees this site.
func (s *Site) origin(r *http.Request) string {
	if s.base != nil && !isForwarded(r) {
		return s.base.origin
	}
	if r.TLS != nil {
		return formatOrigin("https", r.Host)
	}

	plain := formatOrigin("http", r.Host)
	if !isForwarded(r) {
		return plain
	}

	// A proxy reports http if TLS ended at a load balancer in front of it. If the settings
	// know the host only under https, believe them.
	secure := formatOrigin("https", strings.TrimPrefix(plain, "http://"))
	if s.isConfigured(secure) && !s.isConfigured(plain) {
		return secure
	}
	return plain
}

// isConfigured reports whether the base URL or an allowed URL has the given origin.
func (s *Site) isConfigured(origin string) bool {
	if origin == s.BaseOrigin() {
		return true
	}

	for _, other := range s.allowed {
		if other.coversOrigin(origin) {
			return true
		}
	}
	return false
}

// Clean returns a URL that is safe to redirect to, or "" if raw leads neither to this site nor
// to an allowed one. The result is raw itself, except that an https URL for the host of a plain
// HTTP request is cut down to its path when there is no base URL.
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

	for _, other := range s.allowed {
		if other.covers(loc) {
			return raw
		}
	}
	return s.localPath(r, raw)
}

// localPath returns the path, query and fragment of an absolute URL on this site. It returns ""
// for any other URL, and for a URL that ends with its host.
func (s *Site) localPath(r *http.Request, raw string) string {
	loc, ok := parseAbsolute(raw)
	if !ok || !s.isOwnOrigin(r, loc.origin) {
		return ""
	}

	// Cut the text itself, so that the result is escaped exactly as raw was.
	_, afterScheme, _ := strings.Cut(raw, "//")
	hostEnd := strings.IndexAny(afterScheme, "/?#")
	if hostEnd < 0 {
		return ""
	}

	path := "/" + strings.TrimPrefix(afterScheme[hostEnd:], "/")
	if !isLocal(path) {
		return ""
	}
	return path
}

// isOwnOrigin reports whether the browser that sent r may see this site under origin.
func (s *Site) isOwnOrigin(r *http.Request, origin string) bool {
	if origin == s.origin(r) {
		return true
	}

	// Without a base URL, nothing tells whether TLS ended at a proxy.
	return s.base == nil && origin == formatOrigin("https", r.Host)
}
