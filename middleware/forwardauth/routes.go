package forwardauth

import (
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Routes returns a handler that serves the original request with mux, behind
// [middleware.Manager.Load], and lets it in only if that reaches [Pass]. It ignores its own path,
// and otherwise reads and answers the proxy as [New] does. Its 200 also has the headers that middleware
// set on the way, and Cookie and Authorization less the session's credentials, for the upstream.
//
// Servers disagree on what a path such as /a%2Fb;c//D/ names, so mux is served once for each way
// of reading it, and every one must reach Pass. Write patterns in lower case. A reading that has no
// pattern, or gets a 2xx status from anything but Pass, is refused with 403.
func Routes(m *middleware.Manager, mux *http.ServeMux, opts Options) http.Handler {
	if m == nil || mux == nil {
		panic("forwardauth: the Manager or the mux is nil")
	}
	loaded := m.Load(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { answerTo(r).tryAll(mux, r) }))
	return serve(m, opts, func(a *answer, r *http.Request) {
		path := pathOf(r)
		if len(path) > maxPathBytes {
			oryerror.Error{Status: http.StatusRequestURITooLong, Message: "The request is refused.", Reason: "the path is longer than 16 KiB"}.Write(a)
			return
		}
		var err error
		switch a.readings, err = readings(path); {
		case err != nil:
			a.badRequest(err)
		case r.Method == http.MethodConnect || r.Method != strings.ToUpper(r.Method): // which a mux and an upstream route differently
			a.badRequest(errors.New("the method is CONNECT, or is not in upper case"))
		case opts.AllowPreflight && isPreflight(r):
			setCredentials(a.Header(), r, parts.Of(m).Backend)
			a.letIn(r, nil)
		default:
			loaded.ServeHTTP(a, r)
		}
	})
}

// Pass lets the request in. It is the last handler of a pattern of [Routes], and answers 500 anywhere else.
func Pass(w http.ResponseWriter, r *http.Request) {
	t, ok := r.Context().Value(trialKey{}).(*trial)
	if !ok {
		http.Error(w, "forwardauth.Pass works only behind forwardauth.Routes, with the request's context.", http.StatusInternalServerError)
		return
	}
	t.passed.Store(r)
	w.WriteHeader(http.StatusOK)
}

// tryAll lets r in if each of its readings passes. They share r's state, so the session is looked up once.
func (a *answer) tryAll(mux *http.ServeMux, r *http.Request) {
	type header struct {
		name   string
		values []string
	}
	set := make([]header, 0, 8) // by the first reading that sets each
	var session *store.Session
	_, wasSignedIn := middleware.IdentityID(r.Context())
	t := &trial{Context: r.Context(), answer: a, header: http.Header{}}
	for i := 0; i < len(a.readings); i++ {
		t.run(mux, r, a.readings[i])
		if t.refused {
			return
		} else if t.wantsSlash {
			if target := a.readings[i] + "/"; !slices.Contains(a.readings, target) {
				a.readings = append(a.readings, target)
			}
			continue
		}
		for name, values := range t.header {
			if !slices.ContainsFunc(set, func(h header) bool { return h.name == name }) {
				set = append(set, header{name, values})
			}
		}
		if session == nil {
			session, _ = middleware.SessionFrom(t.passed.Load().Context())
		}
	}
	if session == nil && wasSignedIn { // a route may have ignored the credential, or else the session has ended this instant
		if _, ok := middleware.IdentityID(r.Context()); !ok {
			oryerror.Unavailable.Write(a)
			return
		}
	}
	for _, h := range set {
		a.addHeader(h.name, h.values)
	}
	setCredentials(a.Header(), r, parts.Of(a.manager).Backend)
	a.letIn(r, session)
}

// addHeader keeps the cookies that Load has set, and what middleware around Routes varies on.
func (a *answer) addHeader(name string, values []string) {
	h := a.Header()
	if name == "Set-Cookie" || name == "Vary" {
		values = slices.Concat(h[name], values)
	}
	h[name] = values
}

// routedHost is a host as patterns spell it. The port stays for return_to, and the mux ignores it.
func routedHost(host string) string {
	name := (&url.URL{Host: host}).Hostname()
	if strings.HasSuffix(name, ".") {
		host = strings.Replace(host, name, strings.TrimRight(name, "."), 1)
	}
	return strings.ToLower(host)
}
