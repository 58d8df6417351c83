package forwardauth

import (
	"context"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync/atomic"

	"github.com/sessiongate/sessiongate/internal/oryerror"
)

// trial takes one reading at a time through the mux. It is the request's context, and the
// response. Only a refusal gets through to the proxy, so no header meant for the upstream
// reaches the client when a later reading fails.
type trial struct {
	context.Context
	answer  *answer
	request http.Request
	url     url.URL
	header  http.Header

	passed     atomic.Pointer[http.Request] // as Pass saw it, perhaps on another goroutine
	wantsSlash bool                         // the path with a slash added decides instead
	refused    bool
	relaysBody bool
}

type trialKey struct{}

// run leaves t refused, wanting a slash, or else passed.
func (t *trial) run(mux *http.ServeMux, r *http.Request, path reading) {
	clear(t.header)
	t.passed.Store(nil)
	t.request, t.url, t.wantsSlash = *r.WithContext(t), url.URL{RawQuery: r.URL.RawQuery}, false
	t.request.URL, t.request.Host = &t.url, routedHost(r.Host)
	path.setPath(&t.url)
	mux.ServeHTTP(t, &t.request)
	t.WriteHeader(http.StatusOK) // as net/http does for a handler that writes nothing
}

func (t *trial) Value(key any) any {
	if key == (trialKey{}) {
		return t
	}
	return t.Context.Value(key)
}

// String keeps fmt, which contexts often reach, from printing the headers.
func (t *trial) String() string { return "forwardauth.trial" }

func (t *trial) Header() http.Header { return t.header }

func (t *trial) WriteHeader(status int) {
	switch {
	case t.refused || t.wantsSlash:
	case status < http.StatusMultipleChoices && t.passed.Load() != nil:
	case status == http.StatusTemporaryRedirect && t.addsSlash(t.header.Get("Location")):
		t.wantsSlash = true
	case t.request.Pattern == "" && (status == http.StatusNotFound || status == http.StatusMethodNotAllowed):
		t.refused = true
		oryerror.Error{Status: http.StatusForbidden, Message: "The request is refused.", Reason: "no route lets it in"}.Write(t.answer)
	default:
		t.refused, t.relaysBody = true, true
		for name, values := range t.header {
			t.answer.addHeader(name, values)
		}
		t.answer.WriteHeader(status)
	}
}

// addsSlash recognises a mux's own redirect, also that of a mux within the mux.
func (t *trial) addsSlash(location string) bool {
	target, err := url.Parse(location)
	if err != nil || target.Host != "" || strings.HasSuffix(t.url.EscapedPath(), "/") {
		return false
	}
	return strings.HasSuffix(target.Path, "/") && path.Clean(target.Path) == path.Clean(t.url.Path)
}

func (t *trial) Write(p []byte) (int, error) {
	if t.WriteHeader(http.StatusOK); t.relaysBody {
		return t.answer.Write(p)
	}
	return len(p), nil
}
