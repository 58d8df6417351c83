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
		s, isNew := m.stateOf(r, sources)
		s.serve(w, r, isNew, next)
	})
}

func mustHaveHandler(next http.Handler) {
	if next == nil {
		panic("sessiongate: the handler to wrap is nil")
	}
}

// SessionFrom returns a copy of the request's live session: the one that the nearest
// [Manager.Load], [Manager.Extract] or gate found, or that the request has since started. It is
// false if there is none, which can also happen behind a gate if the session ends meanwhile.
func SessionFrom(ctx context.Context) (*store.Session, bool) {
	if record := recordFrom(ctx); record != nil {
		return lifecycle.Copy(record), true
	}
	return nil, false
}

// IdentityID is [SessionFrom] for a handler that needs only the user's id. It copies nothing.
func IdentityID(ctx context.Context) (string, bool) {
	if record := recordFrom(ctx); record != nil {
		return record.Session.Identity.ID, true
	}
	return "", false
}

func recordFrom(ctx context.Context) (record *store.Record) {
	if s := stateFrom(ctx); s != nil {
		record, _ = s.liveRecord(ctx)
	}
	return record
}

// serve calls next. Whoever made the state also does what follows from the look-up.
func (s *state) serve(w http.ResponseWriter, r *http.Request, isNew bool, next http.Handler) {
	if !isNew {
		next.ServeHTTP(w, r)
		return
	}
	m, c := s.manager, &s.arrived
	if s.activityIsDue() {
		defer s.recordActivitySoon()()
	}
	if !m.cfg.AllowCaching && c.source != 0 {
		caching.Vary(w.Header(), c.source.header(), &s.caching)
	}
	if !m.cfg.AllowCaching && c.record == nil && m.cookies.HasVisitor(r.Header["Cookie"]) {
		caching.Vary(w.Header(), "Cookie", &s.caching)
	}
	if c.source == Cookie && m.updateCookies(w, r, c) {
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
