package managertest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

// duringNextCheck makes fn run in the next check of a secret, after the secret has been looked up.
func duringNextCheck(users *testapp.Directory, fn func()) {
	var once sync.Once
	users.During = func(context.Context, string) error {
		once.Do(fn)
		return nil
	}
}

// The owner changes the password on one instance while the other is checking the old one.
func anOldPasswordIsOvertaken(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{MaxSessions: 2})
	checker := apps[0]

	ways := map[string]func(name, thiefsCookies string) testapp.Response{
		"page": func(name, _ string) testapp.Response {
			return checker.SendPassword("", name, "right", checker.OpenForm("", "")).Want(422, "is wrong")
		},
		"api": func(name, _ string) testapp.Response {
			return checker.APIPassword("", name, "right").Want(401)
		},
		"prompt": func(name, thiefsCookies string) testapp.Response {
			return checker.SendPassword("?refresh=true", name, "right", thiefsCookies).Want(422, "is wrong")
		},
	}

	for name, sendOldPassword := range ways {
		users.During = nil
		thief := checker.SignIn(name)
		owner := checker.CookieUser(name)

		var otherDevice testapp.User
		duringNextCheck(users, func() {
			users.SetPassword(name, "new")
			if _, err := apps[1].RevokeAll(t.Context(), name, owner.ID); err != nil {
				t.Error(err)
			}
			otherDevice = apps[1].TokenUser(name)
			rig.takeEvents()
		})

		res := sendOldPassword(name, thief)
		if sent := fmt.Sprint(res.Header, res.Body); strings.Contains(sent, "session_token") || strings.Contains(sent, "sg-known") {
			t.Errorf("%s: the old password earned %s", name, sent)
		}
		checker.Do("GET /active", res.Keep(thief)).Want(401)

		// The withdrawn session has evicted nobody, and was never reported.
		rig.wantEvents("login_failure wrong")
		wantSessions(t, checker, name, 2)
		checker.Do("GET /active", otherDevice.Auth).Want(200)

		checker.Do("GET /active", checker.APIPassword("", name, "new").TokenLine()).Want(200, name)
	}
}

func aCodeIsOvertaken(t *testing.T, rig *loginRig) {
	users, apps := rig.start(config{SecondFactorWithin: secondFactorWithin})
	pending := apps[0].OpenForm("", apps[0].SignIn("alice"))

	duringNextCheck(users, func() {
		if err := apps[1].UpdateIdentity(t.Context(), store.Identity{ID: "alice", State: "inactive"}); err != nil {
			t.Error(err)
		}
	})
	res := apps[0].SendCode("", "ok", pending).Want(422)

	apps[0].Do("GET /active", res.Keep(pending)).Want(401)
	wantSessions(t, apps[0], "alice", 0)
	if events := rig.takeEvents(); slices.Contains(events, "login") {
		t.Errorf("events %q", events)
	}
}

func revokeAllMakesKnownBrowsersUnknown(t *testing.T, rig *loginRig) {
	_, apps := rig.start(config{})

	// One browser is known for two accounts.
	browser := apps[0].SignIn("alice")
	browser = apps[0].SendPassword("", "bob", "right", browser).Want(303).Keep(browser)
	browser = apps[0].Do("POST /logout", browser).Keep(browser)

	_, err := apps[1].RevokeAll(t.Context(), "alice")
	testapp.Must(t, err)
	knownSince := apps[0].SignIn("alice")
	knownSince = apps[0].Do("POST /logout", knownSince).Keep(knownSince)

	for range 8 {
		apps[0].SendPassword("", "alice", "guess").Want(422)
		apps[0].SendPassword("", "bob", "guess").Want(422)
	}
	apps[0].SendPassword("", "alice", "right", browser).Want(429)
	apps[0].SendPassword("", "bob", "right", browser).Want(303)
	apps[1].SendPassword("", "alice", "right", knownSince).Want(303)
}
