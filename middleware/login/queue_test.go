package login_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// laggingStore takes a millisecond for each call about values, and counts them.
type laggingStore struct {
	store.ValueStore
	calls atomic.Int32
}

func (s *laggingStore) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	s.calls.Add(1)
	time.Sleep(time.Millisecond)
	return s.ValueStore.Values(ctx, q)
}

func (s *laggingStore) WriteValue(ctx context.Context, c store.ValueChange) error {
	s.calls.Add(1)
	time.Sleep(time.Millisecond)
	return s.ValueStore.WriteValue(ctx, c)
}

func TestAThousandRightPasswordsForOneAccountAllGetIn(t *testing.T) {
	const crowd = 1000

	synctest.Test(t, func(t *testing.T) {
		st := &laggingStore{ValueStore: memstore.New()}
		users := &testapp.Directory{During: func(context.Context, string) error {
			time.Sleep(20 * time.Millisecond)
			return nil
		}}

		var apps [2]*testapp.App
		for i := range apps {
			apps[i] = testapp.NewInBubble(t, config{Store: st}).WithLogin(users.Options())
		}
		testapp.InParallel(crowd, func(i int) {
			apps[i%2].APIPassword("", "shared", "right").Want(200)
		})

		// A login that is alone makes five such calls. In a crowd it must make no more.
		if calls := st.calls.Load(); calls > 5*crowd {
			t.Errorf("%d logins made %d calls to the store", crowd, calls)
		}
	})
}

func TestATryWhoseClientHangsUpWhileItWaitsIsDropped(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		users.During = func(context.Context, string) error {
			time.Sleep(5 * time.Second)
			return nil
		}

		var ahead sync.WaitGroup
		for range 8 {
			ahead.Go(func() { a.SendPassword("", "alice", "right").Want(303) })
		}
		time.Sleep(time.Second)

		ctx, hangUp := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, hangUp)
		r := httptest.NewRequestWithContext(ctx, http.MethodPost, page, strings.NewReader("method=password&identifier=alice&password=right"))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		a.Flow.Browser().ServeHTTP(httptest.NewRecorder(), r)

		ahead.Wait()
		time.Sleep(time.Minute)
		wantChecks(t, users, 8)
		wantAlicesSessions(t, a, 8)
	})
}
