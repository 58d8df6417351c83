package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// Load looks up the request's session, for [SessionFrom] and for any gates behind it. It never
// refuses a request. If there is no live session, or if the store is unavailable, next runs as for
// an anonymous user. To tell those two cases apart, test the error of [Manager.LoginIntent] for
// [ErrStoreUnavailable].
//
// Load adds the header in which it found the credential to the response's Vary header, unless
// [Config.AllowCaching] is set.
func (m *Manager) Load(next http.Handler) http.Handler {
	return m.loader(allSources, next)
}

func (m *Manager) loader(sources Source, next http.Handler) http.Handler {
	mustHaveHandler(next)

	// A gate loads the session for itself, so it needs nothing around it.
	if g, ok := next.(*gate); ok && g.manager == m && sources == allSources {
		return g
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

// SessionFrom returns a copy of the request's live session. That is the session that the nearest
// [Manager.Load], [Manager.Extract] or gate has found, or one that the request has started since.
// It reports false if there is none, or if the login still waits for its second factor. There may be
// none even behind a gate, if the session ends while the handler runs.
func SessionFrom(ctx context.Context) (*store.Session, bool) {
	record := recordFrom(ctx)
	if record == nil {
		return nil, false
	}
	return lifecycle.Copy(record), true
}

// IdentityID returns the id of the user whose session [SessionFrom] would return. It is quicker,
// because it copies nothing.
func IdentityID(ctx context.Context) (string, bool) {
	record := recordFrom(ctx)
	if record == nil {
		return "", false
	}
	return record.Session.Identity.ID, true
}

func recordFrom(ctx context.Context) *store.Record {
	s := stateFrom(ctx)
	if s == nil {
		return nil
	}

	// A session that cannot be confirmed counts as none. The store's failure has been logged.
	record, _ := s.liveRecord(ctx)
	if record == nil || lifecycle.IsPending(record) {
		return nil
	}
	return record
}
