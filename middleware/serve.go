package middleware

import (
	"net/http"
	"strings"

	"github.com/sessiongate/sessiongate/internal/caching"
)

// serve calls next with s in the request's context. If the state is new, serve also does all that
// follows from the look-up: it records activity, sets Vary, and brings cookies up to date.
func (s *state) serve(w http.ResponseWriter, r *http.Request, isNew bool, next http.Handler) {
	if !isNew {
		next.ServeHTTP(w, r)
		return
	}

	if s.activityIsDue() {
		finish := s.recordActivitySoon()
		defer finish()
	}

	m := s.manager
	if !m.cfg.AllowCaching {
		s.addVary(w, r)
	}

	// No cache may keep a response that sets a session's cookie, whatever the handler says.
	if s.initialCaller.source == Cookie && m.updateCookies(w, r, &s.initialCaller) {
		var finish func()
		w, finish = caching.Enforce(w)
		defer finish()
	}

	s.request = *r.WithContext(s)
	serveCopy(w, r, &s.request, next)
}

// addVary tells caches which request headers the response may depend on.
func (s *state) addVary(w http.ResponseWriter, r *http.Request) {
	c := &s.initialCaller
	if c.source != 0 {
		caching.Vary(w.Header(), c.source.headerName(), &s.caching)
	}
	if c.record == nil && s.manager.cookies.HasVisitor(r.Header["Cookie"]) {
		caching.Vary(w.Header(), "Cookie", &s.caching)
	}
}

// serveCopy serves inner, which is a copy of r with another context. Afterwards, middleware further
// out finds in r what it would have found without the copy, such as the route for its metrics.
func serveCopy(w http.ResponseWriter, r, inner *http.Request, next http.Handler) {
	defer copyBack(r, inner)
	next.ServeHTTP(w, inner)
}

// copyBack copies to r what a router or a handler has added to inner. It sets single fields, because
// other goroutines may be reading the rest of r.
func copyBack(r, inner *http.Request) {
	if inner.Pattern != r.Pattern {
		copyRoute(r, inner)
	}

	if r.Form == nil && inner.Form != nil {
		r.Form = inner.Form
		r.PostForm = inner.PostForm
	}

	// net/http removes an upload's temporary files only for the request that it made itself, and r
	// may be a copy too.
	if inner.MultipartForm != nil && inner.MultipartForm != r.MultipartForm {
		r.MultipartForm = inner.MultipartForm
		_ = inner.MultipartForm.RemoveAll()
	}
}

// copyRoute copies a ServeMux pattern, and the value of each of its wildcards.
func copyRoute(to, from *http.Request) {
	to.Pattern = from.Pattern

	rest := from.Pattern
	for {
		_, afterBrace, found := strings.Cut(rest, "{")
		if !found {
			return
		}

		var wildcard string
		wildcard, rest, _ = strings.Cut(afterBrace, "}")

		// The wildcard {$} only marks the end of the path.
		name := strings.TrimSuffix(wildcard, "...")
		if name != "$" {
			to.SetPathValue(name, from.PathValue(name))
		}
	}
}
