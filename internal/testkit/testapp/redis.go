package testapp

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// Instance is an App with a Redis store of its own.
type Instance struct {
	*App
	Store *redisstore.Store
}

// RedisStore returns a store that closes with the test. Unless opts has a Timeout it gets
// a long one, so that a busy machine is not taken for an outage.
func RedisStore(t testing.TB, client redis.UniversalClient, opts redisstore.Options) *redisstore.Store {
	t.Helper()
	opts.Timeout = cmp.Or(opts.Timeout, 5*time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	st, err := redisstore.New(client, opts)
	Must(t, err)
	t.Cleanup(func() { _ = st.Close() })
	return st
}

// OnRedis starts an Instance.
func OnRedis(t testing.TB, client redis.UniversalClient, opts redisstore.Options, cfg middleware.Config) *Instance {
	t.Helper()
	st := RedisStore(t, client, opts)
	cfg.Store = st
	return &Instance{New(t, cfg), st}
}

// Warm returns once u's session has been served from the cache.
func (in *Instance) Warm(u User) {
	in.t.Helper()
	if u.Auth == "" {
		in.t.FailNow() // the login has reported why
	}
	testkit.Eventually(in.t, "the session is cached", func() bool {
		hits := in.Store.Stats().Hits
		return in.Do("GET /active", u.Auth).Status == http.StatusOK && in.Store.Stats().Hits > hits
	})
}

// RevokeOne starts and revokes a session, and returns why that waited out the lease, or nil.
func (in *Instance) RevokeOne() (waitReason error) {
	before := in.Store.Stats().WaitedWrites
	Must(in.t, in.Revoke(in.t.Context(), in.TokenUser("someone").ID))
	if stats := in.Store.Stats(); stats.WaitedWrites > before {
		return stats.WaitReason
	}
	return nil
}

// AwaitEarlyRevoke returns once a revoke has not waited out the lease.
func (in *Instance) AwaitEarlyRevoke() {
	in.t.Helper()
	testkit.Eventually(in.t, "a revoke returns early", func() bool { return in.RevokeOne() == nil })
}

// AwaitWaitReason returns once a revoke has waited for a reason with this text.
func (in *Instance) AwaitWaitReason(text string) {
	in.t.Helper()
	testkit.Eventually(in.t, "a revoke waits because of "+text, func() bool { return strings.Contains(fmt.Sprint(in.RevokeOne()), text) })
}

// InParallel calls fn(0) to fn(n-1) at once.
func InParallel(n int, fn func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { fn(i) })
	}
	wg.Wait()
}

// PromisedCalls are the calls after which no instance may give the old answer for a
// cookie user. None of them leaves both the cookie working and the traits at {"v":0}.
var PromisedCalls = map[string]func(*App, User) error{
	"Logout":         func(a *App, u User) error { return a.Do("POST /logout", u.Auth).err() },
	"Reauthenticate": func(a *App, u User) error { return a.Do("POST /reauth"+u.query(), u.Auth).err() },
	"Login":          func(a *App, u User) error { return a.Do("POST /login"+u.query(), u.Auth).err() },
	"LoginAsAnother": func(a *App, u User) error { return a.Do("POST /login?id=another", u.Auth).err() },
	"Revoke":         func(a *App, u User) error { return a.Revoke(a.t.Context(), u.ID) },
	"RevokeAll": func(a *App, u User) error {
		_, err := a.RevokeAll(a.t.Context(), u.Session.Identity.ID)
		return err
	},
	"UpdateIdentity": func(a *App, u User) error {
		return a.UpdateIdentity(a.t.Context(), store.Identity{ID: u.Session.Identity.ID, Traits: []byte(`{"v":1}`)})
	},
}

// GivesOldAnswer reports whether u's session still looks as it did at login.
func (a *App) GivesOldAnswer(u User) bool { return a.Do("GET /traits", u.Auth).Body == `{"v":0}` }

func (r Response) err() error {
	if r.Status != http.StatusOK {
		return errors.New(r.Body)
	}
	return nil
}
