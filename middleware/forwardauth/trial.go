package forwardauth

import (
	"context"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync/atomic"
)

// A trial serves a request with the application's mux, for one variant of the path at a time,
// and records the outcome. It is both the context of that request, in which Pass finds it, and
// the [http.ResponseWriter].
//
// A trial passes only a refusal on to the proxy. It holds back the headers of a variant that
// reaches Pass, because they are meant for the upstream, and must not go to the client if a later
// variant is refused.
type trial struct {
	context.Context
	answer *answer

	// These are reused for each variant, to save allocations.
	request http.Request
	url     url.URL
	header  http.Header

	// passed is the request as Pass saw it, or nil. It is atomic because middleware such as
	// http.TimeoutHandler calls Pass on another goroutine.
	passed atomic.Pointer[http.Request]

	redirectedToSlash bool // the mux redirected to the same path with a trailing slash
	refused           bool // a refusal has been sent to the proxy
	relaysBody        bool // the handler's body belongs to that refusal
}

type trialKey struct{}

// run serves r with mux as if its path were variant. Afterwards t.refused is true,
// t.redirectedToSlash is true, or else the variant is let in and t.passed is not nil.
func (t *trial) run(mux *http.ServeMux, r *http.Request, variant pathVariant) {
	clear(t.header)
	t.passed.Store(nil)
	t.redirectedToSlash = false

	t.url = url.URL{RawQuery: r.URL.RawQuery}
	variant.setPath(&t.url)

	t.request = *r.WithContext(t)
	t.request.URL = &t.url
	t.request.Host = normalizeHost(r.Host)

	mux.ServeHTTP(t, &t.request)

	// As in net/http, a handler that writes nothing has answered 200.
	t.WriteHeader(http.StatusOK)
}

// normalizeHost returns host as patterns spell it: in lower case, and without trailing dots. It
// keeps the port, which return_to needs and the mux ignores.
func normalizeHost(host string) string {
	u := url.URL{Host: host}
	name := u.Hostname()
	if strings.HasSuffix(name, ".") {
		host = strings.Replace(host, name, strings.TrimRight(name, "."), 1)
	}
	return strings.ToLower(host)
}

// Value returns t itself for trialKey.
func (t *trial) Value(key any) any {
	if key == (trialKey{}) {
		return t
	}
	return t.Context.Value(key)
}

// String keeps the request's headers out of the logs of an application that prints its contexts.
func (t *trial) String() string {
	return "forwardauth.trial"
}

func (t *trial) Header() http.Header {
	return t.header
}

// WriteHeader records the outcome of the current variant. If that is a refusal, WriteHeader sends
// it to the proxy.
func (t *trial) WriteHeader(status int) {
	if t.refused || t.redirectedToSlash {
		return
	}
	if status < http.StatusMultipleChoices && t.passed.Load() != nil {
		return
	}

	if status == http.StatusTemporaryRedirect && t.onlyAddsSlash(t.header.Get("Location")) {
		t.redirectedToSlash = true
		return
	}

	t.refused = true

	// If no pattern matched, this is the mux's own 404 or 405, and the request has no policy.
	isNoRouteStatus := status == http.StatusNotFound || status == http.StatusMethodNotAllowed
	if isNoRouteStatus && t.request.Pattern == "" {
		t.answer.refuse(http.StatusForbidden, "no route lets it in")
		return
	}

	t.relaysBody = true
	for name, values := range t.header {
		t.answer.addHeader(name, values)
	}
	t.answer.WriteHeader(status)
}

// onlyAddsSlash reports whether location is the current path with a slash added. That is how a
// mux, or a mux nested in it, redirects a request for the root of a subtree.
func (t *trial) onlyAddsSlash(location string) bool {
	if strings.HasSuffix(t.url.EscapedPath(), "/") {
		return false
	}

	target, err := url.Parse(location)
	if err != nil || target.Host != "" {
		return false
	}
	return strings.HasSuffix(target.Path, "/") && path.Clean(target.Path) == path.Clean(t.url.Path)
}

// Write relays the body of a handler's refusal to the proxy, and discards any other body.
func (t *trial) Write(p []byte) (int, error) {
	t.WriteHeader(http.StatusOK)
	if !t.relaysBody {
		return len(p), nil
	}
	return t.answer.Write(p)
}
