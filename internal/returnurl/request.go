package returnurl

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
)

type forwardedKey struct{}

// Forwarded marks the context of a request that was rebuilt from a proxy's headers, so that its
// TLS, Host and RequestURI fields are those that the browser used. For such a request, a [Site]
// goes by these fields in place of the base URL.
func Forwarded(ctx context.Context) context.Context {
	return context.WithValue(ctx, forwardedKey{}, true)
}

func isForwarded(r *http.Request) bool {
	return r.Context().Value(forwardedKey{}) != nil
}

// Target returns the path and query that r asked this server for. Unlike r.URL, the result is
// not affected by [http.StripPrefix] or by routers. It always begins with a slash.
func Target(r *http.Request) string {
	if strings.HasPrefix(r.RequestURI, "/") {
		return r.RequestURI
	}

	// RequestURI is an absolute URL or "*", or it is empty because no server read the request.
	u, err := url.ParseRequestURI(r.RequestURI)
	if err != nil {
		u = r.URL
	}

	target := u.RequestURI()
	if !strings.HasPrefix(target, "/") {
		return "/"
	}
	return target
}

// Requested returns the URL that r asked for, as the browser sees it. The URL is absolute if
// there is a base URL or r is [Forwarded], and otherwise it is usually just a path and query.
// Requested returns "" if a browser might read the URL differently from net/url.
func (s *Site) Requested(r *http.Request) string {
	target := Target(r)
	switch {
	case isForwarded(r):
		target = s.origin(r) + target
	case s.base != nil:
		target = s.Absolute(r, target)
	case strings.HasPrefix(target, "//"):
		// On its own, this path would be read as the name of another host.
		target = s.Absolute(r, target)
	}

	if !isUnambiguous(target) {
		return ""
	}
	return target
}

// SentFrom returns the path, query and fragment of the page from which r was sent. It returns
// "" if that page is unknown or on another site.
func (s *Site) SentFrom(r *http.Request) string {
	page := cmp.Or(r.Header.Get("Hx-Current-Url"), r.Referer())
	return s.localPath(r, page)
}

// referrer is like SentFrom, but returns an absolute URL if there is a base URL or r is forwarded.
func (s *Site) referrer(r *http.Request) string {
	path := s.SentFrom(r)
	switch {
	case path == "":
		return ""
	case isForwarded(r):
		return s.origin(r) + path
	case path == "/":
		return path
	default:
		return s.BaseOrigin() + path
	}
}
