package managertest

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func parallelGuessesGainNothing(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{})
	owner, thief := apps[0].SignIn("kess"), apps[0].CookieUser("kess")
	wantChecks(t, users, 1)
	spellings := []string{"kess", "KESS", " Kess\t", "\u212aess", "keſſ", "keß", "KEẞ", "ｋｅｓｓ", "ke\u200bss", "ke\u0301ss", "k\u00e9ss"}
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
	apps[1].SendPassword("?refresh=true", "kess", "right", owner).Want(303)
}

func manyAddressesShareALimit(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{})
	wantStatuses(t, map[int]int{422: 64, 429: 16}, func(i int) testapp.Response {
		return apps[i%2].SendPassword("", "nobody", "guess", fmt.Sprint("From: 192.0.2.", i))
	})
	wantChecks(t, users, 64)
}

func rightPasswordsTakeTurns(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{})
	wantStatuses(t, map[int]int{303: 60}, func(i int) testapp.Response { return apps[i%2].SendPassword("", "alice", "right") })
	wantChecks(t, users, 60)
}

// aFormSentTwice keeps only one response, as a browser does.
func aFormSentTwice(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{})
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

// Wrong codes in a row are counted by all instances together, and Unlock on any of them ends the wait.
func unlockReachesEveryInstance(t *testing.T, rig *loginRig) {
	_, apps := rig.start(config{})
	thief := apps[0].SignIn("alice")

	for i := range 8 {
		apps[i%2].SendPassword("", "alice", "guess").Want(422)
		apps[i%2].SendCode("?aal=aal2", "guess", thief).Want(422)
	}
	apps[0].SendPassword("", "alice", "right").Want(429)
	apps[0].SendCode("?aal=aal2", "ok1", thief).Want(429)

	testapp.Must(t, apps[1].Flow.Unlock(t.Context(), "ALICE", ""))
	apps[0].SendPassword("", "alice", "right").Want(303)
	apps[0].SendCode("?aal=aal2", "ok2", thief).Want(429)

	testapp.Must(t, apps[1].Flow.Unlock(t.Context(), "", "alice"))
	apps[0].SendCode("?aal=aal2", "ok3", thief).Want(303)
}

func oneAddressHasALimitOverAllAccounts(t *testing.T, rig *loginRig) {
	rig.editOptions = func(opts *login.Options) { opts.WrongPerAddress = 20 }
	users, apps := rig.start(config{})

	wantStatuses(t, map[int]int{422: 20, 429: 30}, func(i int) testapp.Response {
		return apps[i%2].SendPassword("", fmt.Sprint("made-up", i), "guess", "From: 203.0.113.7")
	})
	wantChecks(t, users, 20)
	apps[0].SendPassword("", "alice", "right", "From: 203.0.113.8").Want(303)
}
