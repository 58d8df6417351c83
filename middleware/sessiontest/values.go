package sessiontest

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/middleware"
)

// WithValue stores a value for the session of r or, if r has no session, for a visitor. It returns
// a copy of r for which v finds the value. To store a value for a session, call [SignIn] first.
// WithValue fails the test if the value cannot be stored.
func WithValue[T any](t testing.TB, r *http.Request, v *middleware.Value[T], value T) *http.Request {
	t.Helper()

	w := httptest.NewRecorder()
	if err := v.Set(w, nextRequest(t, r.Header, nil), value); err != nil {
		t.Fatal(err)
	}

	// A visitor's first write sets the cookie that leads to the value.
	r = r.Clone(r.Context())
	if len(w.Header()["Set-Cookie"]) > 0 {
		r.Header["Cookie"] = cookie.After(r.Header["Cookie"], w.Header())
	}
	return r
}

// ValueAfter returns the value that v would find in the next request of a client that has sent r
// and received res, and reports whether there is one. It fails the test if v returns an error.
func ValueAfter[T any](t testing.TB, r *http.Request, res *http.Response, v *middleware.Value[T]) (T, bool) {
	t.Helper()

	value, ok, err := v.Get(nextRequest(t, r.Header, res.Header))
	if err != nil {
		t.Fatal(err)
	}
	return value, ok
}

// Flashes returns the messages that the response res leaves for the next page.
func Flashes(t testing.TB, m *middleware.Manager, res *http.Response) []middleware.Flash {
	t.Helper()
	return m.Flashes(httptest.NewRecorder(), nextRequest(t, nil, res.Header))
}

// nextRequest returns a request from a client that has sent one header and received another. It is
// a plain GET with only the client's credentials, so the cross-origin check does not refuse it.
func nextRequest(t testing.TB, sent, received http.Header) *http.Request {
	r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	r.Header = http.Header{
		"Cookie":          cookie.After(sent["Cookie"], received),
		"X-Session-Token": sent["X-Session-Token"],
		"Authorization":   sent["Authorization"],
	}
	return r
}
