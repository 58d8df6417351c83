package forwardauth

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// ingress-nginx describes the user's request in these headers.
const (
	originalMethodHeader = "X-Original-Method"
	originalURLHeader    = "X-Original-URL"
)

// crossCheck returns an error if the X-Original headers of r, the proxy's request, describe another
// request than f does.
//
// A proxy overwrites one of the two families of headers, and may pass the other on from the client.
// Nothing shows which is which. So the X-Original headers can only get a request refused, and never
// change which request is judged.
func (f forwardedHeaders) crossCheck(r *http.Request) error {
	method, err := optionalHeader(r.Header, originalMethodHeader)
	if err != nil {
		return err
	}
	if method != "" && method != f.method {
		return disagreement(originalMethodHeader, "X-Forwarded-Method")
	}

	rawURL, err := optionalHeader(r.Header, originalURLHeader)
	if err != nil || rawURL == "" {
		return err
	}
	host, uri, err := splitOriginalURL(rawURL)
	if err != nil {
		return err
	}

	// Another spelling could mean another page to the upstream, so the bytes must be the same.
	if uri != f.uri {
		return disagreement(originalURLHeader, "X-Forwarded-Uri")
	}

	// The schemes are not compared, because they differ when TLS ends at a load balancer.
	if host == "" || isSameHost(host, cmp.Or(f.host, r.Host)) {
		return nil
	}
	if f.host == "" {
		return disagreement(originalURLHeader, "Host, and X-Forwarded-Host is missing")
	}
	return disagreement(originalURLHeader, "X-Forwarded-Host")
}

func disagreement(header, other string) error {
	return fmt.Errorf("%s disagrees with %s", header, other)
}

// splitOriginalURL returns the host of an X-Original-URL, and its path and query as they were sent.
// The host is empty if the value is only a path and query, which is what some load balancers send.
func splitOriginalURL(rawURL string) (host, uri string, err error) {
	if strings.HasPrefix(rawURL, "/") {
		return "", rawURL, nil
	}

	// nginx copies the host from the client's Host header, which may contain "?", "#" or "@", but
	// no slash. A URL parser would let those bytes move the start of the host or of the path.
	scheme, afterScheme, _ := strings.Cut(rawURL, "://")
	host, afterSlash, _ := strings.Cut(afterScheme, "/")

	if !isWebScheme(strings.ToLower(scheme)) || host == "" || !isSingleHost(host) {
		return "", "", errors.New(originalURLHeader + " is neither a path nor an http or https URL with one host")
	}
	return host, "/" + afterSlash, nil
}

// isSameHost reports whether a and b have the same name, as patterns spell it. It compares their
// ports only if both have one, because nginx's $host leaves out even a port that is not the default.
func isSameHost(a, b string) bool {
	first := url.URL{Host: normalizeHost(a)}
	second := url.URL{Host: normalizeHost(b)}
	if first.Hostname() != second.Hostname() {
		return false
	}

	return first.Port() == "" || second.Port() == "" || first.Port() == second.Port()
}
