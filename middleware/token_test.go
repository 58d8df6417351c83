package middleware_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

func TestCheckToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := testapp.NewInBubble(t, config{IdleTimeout: 10 * time.Minute})
		u := a.TokenUser("alice")
		for range 3 { // each is activity
			time.Sleep(9 * time.Minute)
			ctx, err := a.CheckToken(t.Context(), u.Token, policy{})
			if s, ok := middleware.SessionFrom(ctx); err != nil || !ok || s.ID != u.ID {
				t.Fatalf("%v, %v", s, err)
			}
		}
		for _, c := range []struct {
			token string
			p     policy
			cause error
		}{
			{"", policy{}, middleware.ErrNoSession},
			{"Bearer " + u.Token, policy{}, middleware.ErrNoSession},
			{u.Token, policy{AAL: store.AAL2}, middleware.ErrLevelTooLow},
			{u.Token, policy{MaxAge: time.Minute}, middleware.ErrNotPrivileged},
		} {
			ctx, err := a.CheckToken(t.Context(), c.token, c.p)
			_, signedIn := middleware.SessionFrom(ctx)
			if refusal, ok := errors.AsType[*middleware.Refusal](err); !ok || !errors.Is(err, c.cause) || refusal.Browser || signedIn {
				t.Errorf("error %v, want %v", err, c.cause)
			}
		}
		if _, err := a.CheckToken(t.Context(), u.Token, policy{AAL: 7}); err == nil {
			t.Error("a policy that cannot work let a token in")
		}
	})
}

func TestEachCheckOfAStreamsTokenIsFresh(t *testing.T) {
	for name, open := range map[string]func(a *testapp.App, u testapp.User, stream func(context.Context)){
		"an interceptor": func(a *testapp.App, u testapp.User, stream func(context.Context)) {
			ctx, _ := a.CheckToken(context.Background(), u.Token, policy{})
			stream(ctx)
		},
		"a passive route": func(a *testapp.App, u testapp.User, stream func(context.Context)) {
			a.Mux.Handle("/messages", a.Passive(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { stream(r.Context()) })))
			a.Do("GET /messages", u.Auth).Want(200)
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			a := testapp.NewInBubble(t, config{IdleTimeout: 10 * time.Minute})
			u := a.TokenUser("alice")
			open(a, u, func(ctx context.Context) {
				var err error
				for i := range 5 {
					time.Sleep(9 * time.Minute)
					if ctx, err = a.CheckToken(ctx, u.Token, policy{}); err != nil {
						t.Errorf("%s, message %d: %v", name, i, err)
					}
				}
				testapp.WantError(t, a.Revoke(ctx, u.ID), nil)
				_, err = a.CheckToken(ctx, u.Token, policy{})
				testapp.WantError(t, err, middleware.ErrNoSession)
			})
		})
	}
}

// slowStore answers after a delay, unless the caller gives up.
type slowStore struct {
	store.Store
	delay time.Duration
}

func (s *slowStore) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	select {
	case <-time.After(s.delay):
		return s.Store.Find(ctx, q)
	case <-ctx.Done():
		return nil, fmt.Errorf("slow: %w", ctx.Err())
	}
}

func TestACallersOwnDeadlineIsNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		spy, refusals := newSpy(), 0
		st := &slowStore{spy, 50 * time.Millisecond}
		a := testapp.NewInBubble(t, config{Store: st, Logger: slog.New(slog.NewTextHandler(&log, nil)), OnEvent: func(_ context.Context, e middleware.Event) {
			if e.Kind == middleware.EventRefusal {
				refusals++
			}
		}})
		u := a.TokenUser("alice")
		check := func(limit time.Duration) error {
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			_, err := a.CheckToken(ctx, u.Token, policy{})
			return err
		}
		for range 100 {
			if err := check(30 * time.Millisecond); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, middleware.ErrStoreUnavailable) {
				t.Fatalf("error %v", err)
			}
			must(t, check(time.Second))
		}
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
		defer cancel()
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "GET", "/", nil)
		r.Header.Set("X-Session-Token", u.Token)
		if a.RequireActive(testapp.Who).ServeHTTP(w, r); w.Code != 503 || log.Len() > 0 || refusals > 0 {
			t.Fatalf("status %d, %d refusals, log %s", w.Code, refusals, &log)
		}

		for range 100 { // nobody has the patience to see that the store is frozen
			testapp.WantError(t, check(30*time.Millisecond), context.DeadlineExceeded)
		}
		time.Sleep(time.Minute)
		spy.Down.Store(true)
		testapp.WantError(t, check(time.Second), middleware.ErrStoreUnavailable)
		if text := log.String(); strings.Count(text, "\n") != 2 || !strings.Contains(text, "deadline") || !strings.Contains(text, "switched off") {
			t.Errorf("log %s", text)
		}
	})
}
