package forwardauth

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/sessiongate/sessiongate/internal/returnurl"
)

// forwardedHeaders holds what the proxy says about the user's request.
type forwardedHeaders struct {
	method string
	uri    string // the path and query
	proto  string // in lower case; may be empty
	host   string // may be empty
}

// describeOriginal returns what r, the request that the proxy made, says about the user's request.
// An error means that the proxy is not set up correctly, or has passed on a client's forged header.
func describeOriginal(r *http.Request) (forwardedHeaders, error) {
	forwarded, err := readForwarded(r.Header)
	if err != nil {
		return forwardedHeaders{}, err
	}
	if err := forwarded.check(); err != nil {
		return forwardedHeaders{}, err
	}
	if err := forwarded.crossCheck(r); err != nil {
		return forwardedHeaders{}, err
	}
	return forwarded, nil
}

// readForwarded reads the X-Forwarded headers. It fails if a header is repeated, or if a required
// one is missing.
func readForwarded(h http.Header) (forwardedHeaders, error) {
	method, err := requiredHeader(h, "X-Forwarded-Method")
	if err != nil {
		return forwardedHeaders{}, err
	}
	uri, err := requiredHeader(h, "X-Forwarded-Uri")
	if err != nil {
		return forwardedHeaders{}, err
	}
	proto, err := optionalHeader(h, "X-Forwarded-Proto")
	if err != nil {
		return forwardedHeaders{}, err
	}
	host, err := optionalHeader(h, "X-Forwarded-Host")
	if err != nil {
		return forwardedHeaders{}, err
	}

	return forwardedHeaders{
		method: method,
		uri:    uri,
		proto:  strings.ToLower(proto),
		host:   host,
	}, nil
}

// optionalHeader returns the value of a header, or "" if there is none. It fails if there are
// several, because the proxy has then added its own value to one that the client sent.
func optionalHeader(h http.Header, name string) (string, error) {
	if len(h.Values(name)) > 1 {
		return "", errors.New(name + " is repeated")
	}
	return h.Get(name), nil
}

// requiredHeader is like optionalHeader, but also fails if the header is missing or empty.
func requiredHeader(h http.Header, name string) (string, error) {
	value, err := optionalHeader(h, name)
	if err != nil {
		return "", err
	}
	if value == "" {
		return "", errors.New(name + " is missing")
	}
	return value, nil
}

// check returns an error if one of the values is malformed.
func (f forwardedHeaders) check() error {
	if !strings.HasPrefix(f.uri, "/") {
		return errors.New("X-Forwarded-Uri does not begin with /")
	}
	if !isSingleHost(f.host) {
		return errors.New("X-Forwarded-Host is not one host")
	}
	if f.proto != "" && !isWebScheme(f.proto) {
		return errors.New("X-Forwarded-Proto is neither http nor https")
	}
	return nil
}

// isWebScheme reports whether scheme, which must be in lower case, is that of a page or a WebSocket.
func isWebScheme(scheme string) bool {
	return scheme == "http" || scheme == "https" || scheme == "ws" || scheme == "wss"
}

// isSingleHost reports whether host is empty, or is one host with one port at most.
func isSingleHost(host string) bool {
	u, err := url.Parse("//" + host)
	if err != nil || u.Host != host || strings.Contains(host, ",") {
		return false
	}

	// The colons of an IPv6 address are inside its brackets.
	afterBrackets := host[strings.LastIndex(host, "]")+1:]
	return strings.Count(afterBrackets, ":") <= 1
}

// request returns a copy of r, the proxy's request, that looks like the request that f describes.
// The copy has the context ctx and no body.
func (f forwardedHeaders) request(ctx context.Context, r *http.Request) *http.Request {
	host := r.Host
	if f.host != "" {
		host = f.host
		ctx = returnurl.Forwarded(ctx)
	}

	original := r.Clone(ctx)
	original.Method = f.method
	original.Host = host
	original.RequestURI = f.uri
	original.URL = parseURI(f.uri)

	// These fields describe the proxy's own request.
	original.Body = http.NoBody
	original.ContentLength = 0
	original.Form = nil
	original.PostForm = nil
	original.Pattern = ""
	original.TLS = nil

	if f.proto == "https" || f.proto == "wss" {
		original.TLS = &tls.ConnectionState{}
	}

	// Proxies drop the Upgrade header, by which the cross-origin check knows a WebSocket.
	if f.proto == "ws" || f.proto == "wss" || isWebSocket(r.Header) {
		original.Header.Set("Upgrade", "websocket")
	}
	return original
}

// parseURI parses a path and query. If they are malformed it returns an opaque URL, because it is
// for the upstream to decide whether to accept them.
func parseURI(uri string) *url.URL {
	u, err := url.ParseRequestURI(uri)
	if err != nil {
		return &url.URL{Opaque: uri}
	}
	return u
}

// isWebSocket reports whether h has a header, other than Upgrade, of a WebSocket handshake.
func isWebSocket(h http.Header) bool {
	return h.Get("Sec-Websocket-Key") != "" ||
		h.Get("Sec-Websocket-Version") != "" ||
		h.Get("Sec-Fetch-Mode") == "websocket"
}

// pathOf returns the path in a request's URI, exactly as the client sent it.
func pathOf(uri string) string {
	path, _, _ := strings.Cut(uri, "?")
	return path
}
