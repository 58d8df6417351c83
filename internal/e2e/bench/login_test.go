package bench

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/middleware"
	loginflow "github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func newFlow(b *testing.B, m *middleware.Manager) *loginflow.Flow {
	flow, err := loginflow.New(m, loginflow.Options{Password: func(_ context.Context, name, password string) (store.Identity, error) {
		if password != "right" {
			return store.Identity{}, loginflow.ErrWrong
		}
		return store.Identity{ID: name}, nil
	}})
	must(b, err)
	return flow
}

var lastUser atomic.Int64

// signingIn posts body for a new user each time, in place of its %d.
func signingIn(b *testing.B, h http.Handler, header http.Header, body string, want int) func() func(int) {
	return func() func(int) {
		return func(int) {
			r, w := newRequest(), &sink{header: http.Header{}}
			r.Method, r.Header, r.Body = http.MethodPost, header, io.NopCloser(strings.NewReader(fmt.Sprintf(body, lastUser.Add(1))))
			if h.ServeHTTP(w, r); w.status != want {
				b.Errorf("status %d, want %d", w.status, want)
			}
		}
	}
}

// formHeader is that of a browser which has loaded the form.
func formHeader(flow *loginflow.Flow) http.Header {
	w := httptest.NewRecorder()
	flow.Browser().ServeHTTP(w, newRequest())
	cookie, _, _ := strings.Cut(w.Header().Get("Set-Cookie"), ";")
	return http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Cookie": {cookie}}
}

func BenchmarkLogin(b *testing.B) {
	m, _ := manager(b, redistest.Start(b).Addr, redisstore.Options{})
	flow := newFlow(b, m)
	bare := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := m.Login(w, r, store.Identity{ID: strconv.FormatInt(lastUser.Load(), 10)}, store.Method{Name: store.MethodPassword}); err == nil {
			w.WriteHeader(http.StatusSeeOther)
		}
	})
	const form, object = "method=password&identifier=%d&password=right", `{"method":"password","identifier":"%d","password":"right"}`
	compare(b,
		&contender{name: "Login", newStep: signingIn(b, bare, http.Header{}, form, 303)},
		&contender{name: "the page", newStep: signingIn(b, flow.Browser(), formHeader(flow), form, 303), against: "Login"},
		&contender{name: "the API", newStep: signingIn(b, flow.API(), http.Header{"Content-Type": {"application/json"}}, object, 200), against: "Login"},
	)
}

func BenchmarkGuessMemory(b *testing.B) {
	const n = 100_000
	server := redistest.Start(b)
	m, _ := manager(b, server.Addr, redisstore.Options{})
	used := func() int {
		bytes, _ := strconv.Atoi(server.Info("used_memory"))
		return bytes
	}
	flow, before := newFlow(b, m), used()
	each(n, signingIn(b, flow.Browser(), formHeader(flow), "method=password&identifier=%d&password=wrong", 422)())
	time.Sleep(time.Minute)
	fmt.Printf("a minute later, each wrong guess takes %d bytes; %s\n", (used()-before)/n, server.Info("db0"))
}
