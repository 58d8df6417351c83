package managertest

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

// RunLogin runs the tests of the login flow that depend on the store, in real time. newStores
// returns two instances' stores, which share one empty database.
func RunLogin(t *testing.T, newStores func(*testing.T) [2]store.ValueStore) {
	for name, test := range map[string]func(*testing.T, *testapp.Directory, [2]*testapp.App){
		"ParallelGuessesGainNothing": parallelGuessesGainNothing,
		"ManyAddressesShareALimit":   manyAddressesShareALimit,
		"RightPasswordsTakeTurns":    rightPasswordsTakeTurns,
		"AFormSentTwice":             aFormSentTwice,
	} {
		t.Run(name, func(t *testing.T) {
			var apps [2]*testapp.App
			users := &testapp.Directory{During: func(context.Context, string) error {
				time.Sleep(5 * time.Millisecond)
				return nil
			}}
			for i, st := range newStores(t) {
				apps[i] = testapp.New(t, config{Store: st, ClientIP: testapp.AddressHeader}).WithLogin(users.Options())
			}
			test(t, users, apps)
		})
	}
}

func wantStatuses(t *testing.T, want map[int]int, send func(i int) testapp.Response) {
	t.Helper()
	var mu sync.Mutex
	got, n := map[int]int{}, 0
	for _, count := range want {
		n += count
	}
	testapp.InParallel(n, func(i int) {
		status := send(i).Status
		mu.Lock()
		defer mu.Unlock()
		got[status]++
	})
	if !maps.Equal(got, want) {
		t.Errorf("statuses %v, want %v", got, want)
	}
}

func wantChecks(t *testing.T, users *testapp.Directory, want int32) {
	t.Helper()
	if got := users.Checks.Swap(0); got != want {
		t.Errorf("%d secrets were checked, want %d", got, want)
	}
}

func parallelGuessesGainNothing(t *testing.T, users *testapp.Directory, apps [2]*testapp.App) {
	owner, thief := apps[0].SignIn("kess"), apps[0].CookieUser("kess")
	wantChecks(t, users, 1)
	spellings := []string{"kess", "KESS", " Kess\t", "\u212aess", "keſſ", "keß", "KEẞ", "ｋｅｓｓ", "ke\u200bss", "ke\u0301ss"}
	wantStatuses(t, map[int]int{422: 8, 429: 32}, func(i int) testapp.Response {
		return apps[i%2].SendPassword("", spellings[i%len(spellings)], fmt.Sprint("guess", i))
	})
	wantChecks(t, users, 8)
	wantStatuses(t, map[int]int{422: 8, 429: 22}, func(i int) testapp.Response {
		return apps[i%2].SendCode("?aal=aal2", fmt.Sprint(i), thief.Auth, fmt.Sprint("From: 192.0.2.", i))
	})
	wantChecks(t, users, 8)
	apps[1].SendPassword("", "kess", "right").Want(429, "too many tries")
	apps[1].SendPassword("", "other", "right").Want(303)
	apps[1].SendPassword("?refresh=true", "Kess", "right", owner).Want(303)
}

func manyAddressesShareALimit(t *testing.T, users *testapp.Directory, apps [2]*testapp.App) {
	wantStatuses(t, map[int]int{422: 64, 429: 16}, func(i int) testapp.Response {
		return apps[i%2].SendPassword("", "nobody", "guess", fmt.Sprint("From: 192.0.2.", i))
	})
	wantChecks(t, users, 64)
}

func rightPasswordsTakeTurns(t *testing.T, users *testapp.Directory, apps [2]*testapp.App) {
	wantStatuses(t, map[int]int{303: 60}, func(i int) testapp.Response { return apps[i%2].SendPassword("", "alice", "right") })
	wantChecks(t, users, 60)
}

// aFormSentTwice keeps only one response, as a browser does.
func aFormSentTwice(t *testing.T, users *testapp.Directory, apps [2]*testapp.App) {
	var codes atomic.Int32
	for round, gap := range []time.Duration{0, 3 * time.Millisecond, 50 * time.Millisecond, -1} {
		name, cookies := fmt.Sprint("user", round), ""
		for _, step := range []struct{ query, route string }{
			{"", "/active"}, {"?aal=aal2", "/aal2"}, {"?refresh=true", "/sudo"}, {"?refresh=true&aal=aal2", "/strict"},
		} {
			cookies = apps[0].OpenForm(step.query, cookies)
			code := fmt.Sprint("ok", codes.Add(1))
			send := func(i int) testapp.Response {
				if step.route == "/aal2" || step.route == "/strict" {
					return apps[i].SendCode(step.query, code, cookies).Want(303)
				}
				return apps[i].SendPassword(step.query, name, "right", cookies).Want(303)
			}
			var responses [2]testapp.Response
			if gap < 0 { // the first response is lost
				responses = [2]testapp.Response{send(0), send(1)}
			} else {
				testapp.InParallel(2, func(i int) {
					time.Sleep(time.Duration(i) * gap)
					responses[i] = send(i)
				})
			}
			for i, res := range responses {
				apps[i].Do("GET "+step.route, res.Keep(cookies)).Want(200, name)
			}
			cookies = responses[1].Keep(cookies)
			wantChecks(t, users, 1)
			if live, err := apps[0].Sessions(t.Context(), name); len(live) != 1 {
				t.Errorf("%d live sessions after %q with a gap of %v; error %v", len(live), step.query, gap, err)
			}
		}
	}
}
