package forwardauth

import (
	"net/http"
	"strings"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Routes returns a handler that lets mux decide on each request. It serves the user's original
// request with mux, behind [middleware.Manager.Load], and lets the request in only if it reaches
// [Pass]. Put a gate, or any other middleware, in front of Pass to give a pattern its policy.
// Routes panics if m or mux is nil.
//
// The handler ignores the path at which the proxy calls it. It reads the proxy's headers and
// answers as described at [New], but its 200 has more headers for the upstream: any that middleware
// set on the way to Pass, and the request's Cookie and Authorization without the session's cookie
// and token.
//
// Servers disagree on what a path such as /a%2Fb;c//D/ names. The handler therefore serves mux
// once for each way of reading the path, and every one of them must reach Pass. One of them is
// the path as it was sent and one is in lower case, so register a path that has capital letters in
// both spellings. If one matches no pattern, or gets a 2xx status from a handler other than Pass,
// the request is refused with 403.
//
// A path that can be read in more than 64 ways is refused with 400. It is refused with 414 if it
// is longer than 16 KiB, or if the ways of reading it add up to more than 256 KiB.
func Routes(m *middleware.Manager, mux *http.ServeMux, opts Options) http.Handler {
	if m == nil || mux == nil {
		panic("forwardauth: the Manager or the mux is nil")
	}

	// All the variants are tried behind one Load, so the session is looked up only once.
	tryVariants := m.Load(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		answerFrom(r.Context()).tryVariants(mux, r)
	}))

	return newHandler(m, opts, maxPathBytes, func(a *answer, original *http.Request) {
		variants, err := pathVariants(pathOf(original.RequestURI))
		if err != nil {
			a.refusePath(err)
			return
		}

		// The mux and the upstream could route these methods differently.
		method := original.Method
		if method == http.MethodConnect || method != strings.ToUpper(method) {
			a.refuse(http.StatusBadRequest, "the method is CONNECT, or is not in upper case")
			return
		}

		if opts.AllowPreflight && isPreflight(original) {
			a.setCredentials(original)
			a.letIn(original, nil)
			return
		}

		a.variants = variants
		tryVariants.ServeHTTP(a, original)
	})
}

// Pass is the handler that lets a request in. Use it as the innermost handler of each pattern in
// the mux that you give to [Routes]. Middleware in front of Pass must keep the request's context,
// or derive a new context from it. Anywhere else, Pass answers 500.
func Pass(w http.ResponseWriter, r *http.Request) {
	t, ok := r.Context().Value(trialKey{}).(*trial)
	if !ok {
		const misuse = "forwardauth.Pass works only behind forwardauth.Routes, with the request's context."
		http.Error(w, misuse, http.StatusInternalServerError)
		return
	}

	t.passed.Store(r)
	w.WriteHeader(http.StatusOK)
}

// tryVariants serves r with mux once for each variant of its path, and lets r in if they all
// reach Pass. Otherwise the first refusal is the answer.
func (a *answer) tryVariants(mux *http.ServeMux, r *http.Request) {
	_, wasSignedIn := middleware.IdentityID(r.Context())
	t := &trial{
		Context: r.Context(),
		answer:  a,
		header:  http.Header{},
	}

	// The session, and each header, is taken from the first variant that has one.
	var session *store.Session
	upstreamHeader := http.Header{}

	// The list can grow during the loop, so range would not do.
	for i := 0; i < len(a.variants.list); i++ {
		variant := a.variants.list[i]
		t.run(mux, r, variant)
		if t.refused {
			return
		}

		// The mux redirects "/dir" to "/dir/". The policy of that path decides in place of this one.
		if t.redirectedToSlash {
			if err := a.followRedirect(variant, r.URL.RawQuery); err != nil {
				a.refusePath(err)
				return
			}
			continue
		}

		addMissing(upstreamHeader, t.header)
		if session == nil {
			session, _ = middleware.SessionFrom(t.passed.Load().Context())
		}
	}

	// If a signed-in user reached Pass without a session, either the routes ignore this kind of
	// credential, or the session has just ended. In the second case a gate may have approved the
	// user, so the request must not go on as a guest's. The next attempt gets the proper refusal.
	if session == nil && wasSignedIn {
		if _, isSignedIn := middleware.IdentityID(r.Context()); !isSignedIn {
			oryerror.Unavailable.Write(a)
			return
		}
	}

	for name, values := range upstreamHeader {
		a.addHeader(name, values)
	}
	a.setCredentials(r)
	a.letIn(r, session)
}

// followRedirect adds variant, with a trailing slash, to the variants that must be let in.
func (a *answer) followRedirect(variant pathVariant, query string) error {
	// The mux copies the query into each redirect, so a long query is work too.
	if err := a.variants.countBytes(len(query)); err != nil {
		return err
	}
	return a.variants.add(variant + "/")
}

// addMissing copies to dst the headers of src that dst does not have.
func addMissing(dst, src http.Header) {
	for name, values := range src {
		if _, ok := dst[name]; !ok {
			dst[name] = values
		}
	}
}
