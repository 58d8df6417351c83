package login_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// useUpKnownBrowsers has 32 browsers sign in as name, and then use up all known browsers' tries.
func useUpKnownBrowsers(a *testapp.App, name string) {
	var browsers []string
	for range 32 {
		browsers = append(browsers, signInAndOut(a, name, "right"))
	}

	for _, browser := range browsers {
		for range 8 {
			a.SendPassword("", name, "wrong", browser).Want(422)
		}
	}
}

func signInAndOut(a *testapp.App, name, password string) string {
	cookies := a.SendPassword("", name, password).Want(303).Keep("")
	return a.Do("POST /logout", cookies).Want(200).Keep(cookies)
}

func TestAnAccountWithASimilarNameCannotLockOutAKnownBrowser(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		owner := signInAndOut(a, "alice", "right")
		neighbour := signInAndOut(a, "älice", "right")
		useUpKnownBrowsers(a, "älice")

		a.SendPassword("", "alice", "right", owner).Want(303)
		a.SendPassword("", "älice", "right", neighbour).Want(429)

		testapp.Must(t, a.Flow.Unlock(t.Context(), "älice", ""))
		a.SendPassword("", "älice", "right", neighbour).Want(303)
	})
}

func TestAThiefsBrowsersDoNotCountAgainstTheOwnersAfterRevokeAll(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		useUpKnownBrowsers(a, "alice")
		time.Sleep(time.Second)

		users.SetPassword("alice", "new")
		_, err := a.RevokeAll(t.Context(), "alice")
		testapp.Must(t, err)

		a.SendPassword("", "alice", "new", signInAndOut(a, "alice", "new")).Want(303)
	})
}

func TestNoCharacterThatACollationIgnoresGivesFreshTries(t *testing.T) {
	a, _ := start(t, config{})
	for range 8 {
		a.SendPassword("", "alice", "wrong").Want(422)
	}

	for _, c := range "\u0345\u0640\u06de\u06e5\u07fa\u0903\u180a\u1cd3\u1cf2\ufc5e\ufe70\ufe73" {
		a.SendPassword("", "ali"+string(c)+"ce"+string(c), "right").Want(429)
	}
}

// failsAfterReplace is a store whose first read of values after a Replace fails.
type failsAfterReplace struct {
	store.ValueStore
	hasReplaced, hasFailed atomic.Bool
}

func (s *failsAfterReplace) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	s.hasReplaced.Store(c.Replace != nil)
	return s.ValueStore.Apply(ctx, c)
}

func (s *failsAfterReplace) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	if s.hasReplaced.Swap(false) {
		s.hasFailed.Store(true)
		return nil, errors.New("the connection broke")
	}
	return s.ValueStore.Values(ctx, q)
}

func TestAnOutageAtTheSudoPromptSignsNobodyOut(t *testing.T) {
	st := &failsAfterReplace{ValueStore: memstore.New()}
	a, _ := start(t, config{Store: st})

	cookies := a.OpenForm(refresh, a.SignIn("alice"))
	cookies = a.SendPassword(refresh, "", "right", cookies).Keep(cookies)
	if !st.hasFailed.Load() {
		t.Fatal("the store never failed")
	}
	a.Do("GET /active", cookies).Want(200, "alice")
}
