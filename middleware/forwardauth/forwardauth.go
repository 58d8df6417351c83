// Package forwardauth lets a reverse proxy guard other services with the application's sessions.
// Before the proxy passes a request to such a service, the upstream, it asks a handler from this
// package whether to let the request in. docs/proxies.md has recipes for Caddy, nginx, Traefik
// and ingress-nginx.
//
// [Routes] chooses a policy for each request with an [http.ServeMux]. [New] applies one policy to
// every request.
//
// The handlers believe the X-Forwarded headers, so make sure that only the proxy can reach them.
//
// The package imports middleware and sessionjwt, and neither of them imports it.
package forwardauth

import (
	"context"
	"errors"
	"math"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
)

// Options configures [Routes] and [New]. The zero value is valid.
type Options struct {
	// Nginx sends each redirect as a 401 with a Location header. Set it for nginx's
	// auth_request, which treats any refusal other than 401 and 403 as an error.
	Nginx bool

	// AllowPreflight lets every CORS preflight in, without an identity. Browsers send preflights
	// without credentials, so a gate would refuse them. Anyone can imitate a preflight: if the
	// upstream treats OPTIONS like GET, this option exposes all of its pages.
	AllowPreflight bool

	// Signer, if it is not nil, signs a JWT for the session of each request that is let in.
	// The JWT is sent in X-Session-Jwt.
	Signer *sessionjwt.Signer
}

// New returns a handler that checks the user's original request against p. The proxy describes
// that request in X-Forwarded-Method and X-Forwarded-Uri, which are required, and in
// X-Forwarded-Proto and X-Forwarded-Host. New panics if m is nil or p is invalid.
//
// If the request also has X-Original-Method or X-Original-URL, which ingress-nginx sends, they must
// describe the same method, host, path and query, or the answer is 400. Without X-Forwarded-Host,
// the host is that of the proxy's own request.
//
// The handler lets a request in with status 200 and the headers X-Kratos-Authenticated-Identity-Id
// and X-Session-Jwt. It always sets both, so that the proxy overwrites any that the client forged.
//
// The handler refuses a request as a gate does, but never with a 2xx status, whatever
// [middleware.Config.ErrorHandler] writes. It answers 400 if the path has a dot segment. It also
// answers 400 if the request has a header that differs from one of the response's headers only
// by having "_" or "." in place of "-", because some upstreams would confuse the two.
//
// The proxy sends no body, so [middleware.Policy.SameUser] finds a token only in X-Session-User.
//
// Use New where one policy covers a whole upstream. Never let the proxy choose among several
// handlers by path, because the proxy and the upstream may read a path differently. [Routes]
// makes that choice safely.
func New(m *middleware.Manager, p middleware.Policy, opts Options) http.Handler {
	if m == nil {
		panic("forwardauth: the Manager is nil")
	}
	gate := m.Require(p)(http.HandlerFunc(letSessionIn))

	// New reads a path only once, so it needs no limit on its length.
	return newHandler(m, opts, math.MaxInt, func(a *answer, original *http.Request) {
		if opts.AllowPreflight && isPreflight(original) {
			a.letIn(original, nil)
			return
		}
		gate.ServeHTTP(a, original)
	})
}

// letSessionIn is the handler behind the gate of New.
func letSessionIn(_ http.ResponseWriter, r *http.Request) {
	a := answerFrom(r.Context())

	session, ok := middleware.SessionFrom(r.Context())
	if !ok {
		// The session has ended since the gate checked it. The client's next attempt will get
		// the proper refusal.
		oryerror.Unavailable.Write(a)
		return
	}
	a.letIn(r, session)
}

// newHandler returns the handler that New and Routes share. It rebuilds the original request,
// refuses it if its path has more than pathLimit bytes or if it is unsafe under every policy,
// and otherwise passes it to decide.
func newHandler(m *middleware.Manager, opts Options, pathLimit int, decide func(*answer, *http.Request)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caching.Forbid(w.Header())

		a := &answer{
			ResponseWriter: w,
			manager:        m,
			opts:           opts,
		}
		ctx := context.WithValue(r.Context(), answerKey{}, a)

		forwarded, err := describeOriginal(r)
		if err != nil {
			oryerror.Error{
				Status:  http.StatusBadRequest,
				Message: "The proxy is not set up, or has passed on a forged header: " + err.Error() + ".",
				Reason:  err.Error(),
			}.Write(w)
			return
		}

		// This comes before the path is parsed, because that takes time too.
		if len(pathOf(forwarded.uri)) > pathLimit {
			a.refusePath(errPathTooLong)
			return
		}

		original := forwarded.request(ctx, r)
		if err := checkSafe(original); err != nil {
			a.refuse(http.StatusBadRequest, err.Error())
			return
		}

		decide(a, original)

		// If decide has written nothing, net/http would send 200 and let the request in.
		a.WriteHeader(http.StatusForbidden)
	})
}

// checkSafe returns an error if the request could mislead the upstream about its path or its user.
func checkSafe(original *http.Request) error {
	if hasDotSegment(pathOf(original.RequestURI)) {
		return errors.New("the path has a dot segment")
	}
	if err := checkSpelling(original.Header, identityHeader); err != nil {
		return err
	}
	return checkSpelling(original.Header, jwtHeader)
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions &&
		r.Header.Get("Origin") != "" &&
		r.Header.Get("Access-Control-Request-Method") != ""
}
