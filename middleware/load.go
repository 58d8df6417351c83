package middleware

import (
	"context"
	"net/http"
	"strings"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// Load looks the request's session up for [SessionFrom] and for the gates behind it.
// It never refuses: without a live session, or a store, next runs anonymously. It adds the
// credential's header to Vary, unless [Config.AllowCaching] is set.
func (m *Manager) Load(next http.Handler) http.Handler { return m.loader(allSources, next) }

func (m *Manager) loader(sources Source, next http.Handler) http.Handler {
	mustHaveHandler(next)
	if g, ok := next.(*gate); ok && g.manager == m && sources == allSources {
		return g // which loads for itself
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, isNew := m.scopeOf(r, sources)
		if s == anonymous && m.usesValues.Load() { // a visitor's values need a place too
			s, isNew = m.newScope(r, nil, sources), true
		}
		m.serve(w, r, s, isNew, next)
	})
}

func mustHaveHandler(next http.Handler) {
	if next == nil {
		panic("sessiongate: the handler to wrap is nil")
	}
}

// SessionFrom returns the caller's own copy of the live session that the nearest
// [Manager.Load], [Manager.Extract] or gate found. It is false if there is none,
// which can also happen behind a gate if the session ends while the handler runs.
func SessionFrom(ctx context.Context) (*store.Session, bool) {
	s := scopeFrom(ctx)
	if s == nil {
		return nil, false
	}
	record, _ := s.liveRecord(ctx, s.now())
	if record == nil {
		return nil, false
	}
	return lifecycle.Copy(record), true
}

// serve calls next. Whoever made the scope also does what follows from the look-up.
func (m *Manager) serve(w http.ResponseWriter, r *http.Request, s *scope, isNew bool, next http.Handler) {
	if !isNew {
		next.ServeHTTP(w, r)
		return
	}
	if record := s.dueForActivity(); record != nil {
		defer s.recordActivitySoon(record)()
	}
	if !m.cfg.AllowCaching && (s.own.source != 0 || m.cookies.HasVisitor(r.Header["Cookie"])) {
		caching.Vary(w.Header(), s.own.source.header(), &s.caching)
	}
	if s.own.source == Cookie && m.updateCookies(w, r, &s.own) {
		var finish func()
		w, finish = caching.Enforce(w)
		defer finish()
	}
	s.request = *r.WithContext(s)
	serveCopy(w, r, &s.request, next)
}

// serveCopy serves inner, a copy of r with another context. Middleware further out then
// finds in r what it would have found without the copy, such as the route for its metrics.
func serveCopy(w http.ResponseWriter, r, inner *http.Request, next http.Handler) {
	defer func() {
		if inner.Pattern != r.Pattern {
			copyRoute(r, inner)
		}
		if r.Form == nil && inner.Form != nil {
			r.Form, r.PostForm = inner.Form, inner.PostForm
		}
		// net/http removes an upload's temporary files only for the request that it made.
		if inner.MultipartForm != nil && inner.MultipartForm != r.MultipartForm {
			r.MultipartForm = inner.MultipartForm
			_ = inner.MultipartForm.RemoveAll()
		}
	}()
	next.ServeHTTP(w, inner)
}

// copyRoute goes field by field, because other goroutines may be reading the rest of to.
func copyRoute(to, from *http.Request) {
	to.Pattern = from.Pattern
	for _, rest, found := strings.Cut(from.Pattern, "{"); found; _, rest, found = strings.Cut(rest, "{") {
		name, _, _ := strings.Cut(rest, "}")
		if name = strings.TrimSuffix(name, "..."); name != "$" {
			to.SetPathValue(name, from.PathValue(name))
		}
	}
}
