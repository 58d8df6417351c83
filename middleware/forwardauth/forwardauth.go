// Package forwardauth is a gate for a reverse proxy, which asks it about each request before
// passing that upstream. docs/proxies.md has recipes for Caddy, nginx and Traefik.
//
// It believes the X-Forwarded headers, so let only the proxy reach it. It imports middleware and
// sessionjwt, and neither of them imports it.
package forwardauth

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
)

// Options configures [Routes] and [New]. The zero value works.
type Options struct {
	// Nginx turns a redirect into a 401 with Location, since auth_request passes on nothing else.
	Nginx bool

	// AllowPreflight lets CORS preflights in, with no identity. Browsers send them without credentials,
	// and anyone can imitate one: an upstream that treats OPTIONS as GET then shows any page.
	AllowPreflight bool

	// Signer, if set, puts a JWT for the session into X-Session-Jwt.
	Signer *sessionjwt.Signer
}

// New returns a handler that holds the original request against p. That is the request described by
// X-Forwarded-Method, -Proto, -Host and -Uri, of which the method and the URI are required.
//
// It lets a request in with 200 and the headers X-Kratos-Authenticated-Identity-Id and X-Session-Jwt. Both
// are always set, so that the proxy overwrites forged ones. It refuses as a gate does, but never with a
// 2xx status, whatever [middleware.Config.ErrorHandler] writes. A path with a dot segment is 400, and so is
// a header that spells one of the answer's with "_" or ".". It panics if p cannot work.
//
// Use it where one policy covers a whole upstream. Never let the proxy choose among several by path: it
// and the upstream read paths differently. [Routes] makes that choice safely.
func New(m *middleware.Manager, p middleware.Policy, opts Options) http.Handler {
	if m == nil {
		panic("forwardauth: the Manager is nil")
	}
	gate := m.Require(p)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if session, ok := middleware.SessionFrom(r.Context()); ok {
			answerTo(r).letIn(r, session)
		} else { // it has ended this instant, and the next attempt will be told so
			oryerror.Unavailable.Write(answerTo(r))
		}
	}))
	return serve(m, opts, func(a *answer, r *http.Request) {
		if opts.AllowPreflight && isPreflight(r) {
			a.letIn(r, nil)
		} else {
			gate.ServeHTTP(a, r)
		}
	})
}

// serve gives decide the original request, unless no policy could make that safe.
func serve(m *middleware.Manager, opts Options, decide func(*answer, *http.Request)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caching.Forbid(w.Header())
		a := &answer{ResponseWriter: w, manager: m, opts: opts}
		original, err := originalRequest(context.WithValue(r.Context(), answerKey{}, a), r)
		if err != nil {
			oryerror.Error{Status: http.StatusBadRequest, Message: "The proxy is not set up: " + err.Error() + ".", Reason: err.Error()}.Write(w)
		} else if hasDotSegment(pathOf(original)) {
			a.badRequest(errors.New("the path has a dot segment"))
		} else if err := cmp.Or(checkSpelling(r.Header, identityHeader), checkSpelling(r.Header, jwtHeader)); err != nil {
			a.badRequest(err)
		} else {
			decide(a, original)
			a.WriteHeader(http.StatusForbidden) // unless there is an answer already
		}
	})
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}
