package login_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/managertest"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func TestInMemory(t *testing.T) {
	t.Parallel()
	managertest.RunLogin(t, func(*testing.T) [2]store.ValueStore {
		shared := memstore.New()
		return [2]store.ValueStore{shared, shared}
	})
}

func TestOnRedis(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	managertest.RunLogin(t, func(t *testing.T) (stores [2]store.ValueStore) {
		testapp.Must(t, server.Do("FLUSHALL").Err())
		for i := range stores {
			stores[i] = testapp.RedisStore(t, redistest.Client(t, server.Addr), redisstore.Options{})
		}
		return stores
	})
}

func guess(a *testapp.App, times int, headers ...string) {
	for range times {
		a.SendPassword("", "alice", "guess", headers...).Want(422)
	}
}

func TestTheWindowSlides(t *testing.T) {
	inBubble(t, config{Lifespan: time.Minute}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		guess(a, 1)
		time.Sleep(5*time.Minute - time.Second)
		guess(a, 7)
		a.SendPassword("", "alice", "right").Want(429).WantHeader("Retry-After", "1")
		time.Sleep(time.Second)
		guess(a, 1) // and not 8, as after the edge of a fixed window
		a.SendPassword("", "alice", "right").Want(429, "5 minutes").WantHeader("Retry-After", "299")
		time.Sleep(299 * time.Second)
		a.SendPassword("", "alice", "right").Want(303)
	})
}

func TestOneNetworkIsOneAddress(t *testing.T) {
	for _, same := range [][]string{
		{"192.0.2.1", "::ffff:192.0.2.1", "192.0.2.1:80", "[::ffff:c000:201]:81"},
		{"2001:db8::1", "2001:DB8:0:0:ffff::2", "[2001:db8::3]:443", "[2001:db8::4]", "2001:db8::5%eth0"},
		{"198.51.100.7", "64:ff9b::198.51.100.7", "64:ff9b::c633:6407", "[64:ff9b:1::c633:6407]:1"},
		{"no address"},
	} {
		inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
			for i := range 8 {
				guess(a, 1, "From: "+same[i%len(same)])
			}
			for _, from := range same {
				a.SendPassword("", "alice", "right", "From: "+from).Want(429)
			}
			guess(a, 1, "From: 192.0.2.2")
			guess(a, 1, "From: 2001:db8:0:1::1")
			guess(a, 1, "From: 64:ff9b::198.51.100.8")
		})
	}
}

func TestNoStrangerLocksTheOwnerOut(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		owner, lookalike := a.SignIn("alice"), a.SignIn("ａlice")
		owner = a.Do("POST /logout", owner).Keep(owner)
		owner = a.SendPassword("", "bob", "right", owner).Want(303).Keep(owner) // who shares the browser
		for i := range 8 {
			guess(a, 8, fmt.Sprint("From: 192.0.2.", i))
		}
		a.SendPassword("", "alice", "right", "From: 198.51.100.1").Want(429).WantHeader("Retry-After", "3600")
		a.SendPassword("", "alice", "right", lookalike).Want(429)
		guess(a, 7, owner)
		a.SendPassword("", "ALICE", "right", owner).Want(429) // It is known only for the exact spelling.
		owner = a.SendPassword("", "alice", "right", owner).Want(303).Keep(owner)
		owner = a.Do("POST /logout", owner).Keep(owner)
		guess(a, 1, owner)
		a.SendPassword("", "alice", "right", owner, "From: 198.51.100.2").Want(429)
		time.Sleep(time.Hour)
		a.SendPassword("", "alice", "right").Want(303)
	})
}

func TestCodesAreCountedApart(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		owner := a.SignIn("alice")
		owner = a.SendCode(stepUp, "ok1", owner).Want(303).Keep(owner)
		for i := range 8 { // by a thief who has the password
			a.Do("POST "+page+stepUp+" method=lookup_secret&lookup_secret=x", testapp.Form, a.SignIn("alice"), fmt.Sprint("From: 192.0.2.", i)).Want(422)
		}
		a.SendRecoveryCode(stepUp, "ok2", a.SignIn("alice")).Want(429).WantHeader("Retry-After", "3600")
		a.SendCode(stepUp, "ok2", a.SignIn("alice")).Want(303)
		a.SendCode(stepUp, "ok", a.SignIn("bob")).Want(303)
		for range 7 {
			a.SendCode(refresh+"&aal=aal2", "1", owner).Want(422)
		}
		a.SendCode(refresh+"&aal=aal2", "ok3", owner).Want(303)
	})
}

func TestATryThatNeverEndsIsSoonForgotten(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		var stuck sync.WaitGroup
		users.During = func(context.Context, string) error {
			if users.Checks.Load() <= 8 {
				time.Sleep(time.Minute)
			}
			return nil
		}
		for range 8 {
			stuck.Go(func() { a.SendPassword("", "alice", "right").Want(503) })
		}
		time.Sleep(time.Second) // one that met a conflict pauses before it takes its turn
		began := time.Now()
		if a.SendPassword("", "bob", "right").Want(303); time.Since(began) > 0 {
			t.Error("one account waited for another")
		}
		if a.SendPassword("", "alice", "right").Want(429); time.Since(began).Round(time.Second) != 10*time.Second {
			t.Errorf("it waited %v for its turn", time.Since(began))
		}
		time.Sleep(15 * time.Second)
		a.SendPassword("", "alice", "right").Want(303)
		stuck.Wait()
	})
}

func TestAPanicFreesItsTurnAndItsForm(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		a.Mux.HandleFunc("POST "+page, func(w http.ResponseWriter, r *http.Request) {
			defer func() {
				if recover() != nil {
					w.WriteHeader(500)
				}
			}()
			flow, _ := login.New(a.Manager, users.Options())
			flow.Browser().ServeHTTP(w, r)
		})
		cookies, began := a.OpenForm("", ""), time.Now()
		users.During = func(context.Context, string) error { panic("a bug") }
		for range 9 {
			a.SendPassword("", "alice", "right", cookies).Want(500)
		}
		users.During = nil
		if a.SendPassword("", "alice", "right", cookies).Want(303); time.Since(began) > 0 {
			t.Errorf("it waited %v", time.Since(began))
		}
	})
}

// valueSpy keeps what is written, and fails once it has allowed so many writes.
type valueSpy struct {
	store.ValueStore
	allowed atomic.Int32
	written []store.ValueChange
}

func (s *valueSpy) WriteValue(ctx context.Context, c store.ValueChange) error {
	if s.allowed.Add(-1) < 0 {
		return errors.New("the disk is full")
	}
	s.written = append(s.written, c)
	return s.ValueStore.WriteValue(ctx, c)
}

func TestWhatTheStoreIsTold(t *testing.T) {
	spy := &valueSpy{ValueStore: memstore.New()}
	spy.allowed.Store(1000)
	inBubble(t, config{Store: spy}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		_, session, _ := strings.Cut(a.SignIn("alice"), "ory_kratos_session=")
		cookies := a.OpenForm("", "")
		users.During = func(context.Context, string) error { return login.Problem("Not yet.") }
		guess(a, 8, cookies, "From: 192.0.2.1")
		for _, c := range spy.written {
			if wantNot(t, c.Name+string(c.Data), "alice", "192.0", "right", session[:20]); c.Data != nil && time.Until(c.KeepUntil) > time.Hour {
				t.Errorf("%s is kept until %v", c.Name, c.KeepUntil)
			}
		}
		spy.written = nil
		if a.SendPassword("", "alice", "right", cookies, "From: 192.0.2.1").Want(429); spy.written != nil {
			t.Errorf("a refused guess wrote %v", spy.written)
		}
	})
}

func TestAnAnswerThatCannotBeCountedIsWithheld(t *testing.T) {
	for allowed := range int32(2) {
		spy := &valueSpy{ValueStore: memstore.New()}
		a, users := start(t, config{Store: spy})
		for _, password := range []string{"right", "wrong"} {
			spy.allowed.Store(allowed)
			a.SendPassword("", "alice", password).Want(503)
			wantChecks(t, users, allowed)
		}
		wantAlicesSessions(t, a, 0)
	}
}

func TestFailuresAreReported(t *testing.T) {
	var events []middleware.Event
	inBubble(t, config{OnEvent: func(_ context.Context, e middleware.Event) { events = append(events, e) }}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		bob := a.CookieUser("bob")
		events = nil
		a.SendPassword("", "alice", "").Want(422)
		guess(a, 8, bob.Auth)
		a.SendPassword("", "alice", "right").Want(429)
		a.SendCode(stepUp, "1", bob.Auth).Want(422)
		want := append(slices.Repeat([]middleware.Event{{Kind: middleware.EventLoginFailure, Method: "password", Reason: "wrong"}}, 8),
			middleware.Event{Kind: middleware.EventLoginFailure, Method: "password", Reason: "throttled"},
			middleware.Event{Kind: middleware.EventLoginFailure, Method: "totp", Reason: "wrong", IdentityID: "bob", SessionID: bob.ID, AAL: store.AAL1})
		for i := range want {
			want[i].UserAgent = "Go-http-client/1.1"
		}
		if !slices.Equal(events, want) {
			t.Errorf("events %+v", events)
		}
	})
}
