package forwardauth

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/internal/returnurl"
)

// originalRequest rebuilds the user's request from the proxy's.
func originalRequest(ctx context.Context, r *http.Request) (*http.Request, error) {
	var method, target, proto, host string
	for _, h := range []struct {
		name     string
		value    *string
		required bool
	}{
		{"X-Forwarded-Method", &method, true}, {"X-Forwarded-Uri", &target, true}, {"X-Forwarded-Proto", &proto, false}, {"X-Forwarded-Host", &host, false},
	} {
		if len(r.Header[h.name]) > 1 { // one of them is the client's own
			return nil, errors.New(h.name + " is repeated")
		}
		if *h.value = r.Header.Get(h.name); *h.value == "" && h.required {
			return nil, errors.New(h.name + " is missing")
		}
	}
	proto = strings.ToLower(proto)
	switch parsed, err := url.Parse("//" + host); {
	case !strings.HasPrefix(target, "/"):
		return nil, errors.New("X-Forwarded-Uri does not begin with /")
	case err != nil || parsed.Host != host || strings.Contains(host, ",") || strings.Count(host[strings.LastIndex(host, "]")+1:], ":") > 1:
		return nil, errors.New("X-Forwarded-Host is not one host")
	case !slices.Contains([]string{"", "http", "https", "ws", "wss"}, proto):
		return nil, errors.New("X-Forwarded-Proto is neither http nor https")
	case host != "":
		ctx = returnurl.Forwarded(ctx)
	}

	original := r.Clone(ctx)
	original.Method, original.RequestURI, original.Host = method, target, cmp.Or(host, r.Host)
	original.Body, original.ContentLength, original.Form, original.PostForm, original.Pattern = http.NoBody, 0, nil, nil, ""
	if original.URL, _ = url.ParseRequestURI(target); original.URL == nil { // which is for the upstream to judge
		original.URL = &url.URL{Opaque: target}
	}
	if original.TLS = nil; proto == "https" || proto == "wss" {
		original.TLS = &tls.ConnectionState{}
	}
	if strings.HasPrefix(proto, "ws") || isWebSocket(r.Header) {
		original.Header.Set("Upgrade", "websocket")
	}
	return original, nil
}

// isWebSocket does not go by Upgrade, which proxies drop.
func isWebSocket(h http.Header) bool {
	return h.Get("Sec-Websocket-Key") != "" || h.Get("Sec-Websocket-Version") != "" || h.Get("Sec-Fetch-Mode") == "websocket"
}

// pathOf returns the original request's path as it was sent.
func pathOf(original *http.Request) string {
	path, _, _ := strings.Cut(original.RequestURI, "?")
	return path
}
