package managertest

import (
	"fmt"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

const secondFactorWithin = 10 * time.Minute

// signInFully goes through the password and the code, and returns the browser's Cookie line.
func signInFully(a *testapp.App, name, code string) string {
	cookies := a.OpenForm("", a.SignIn(name))
	return a.SendCode("", code, cookies).Want(303).Keep(cookies)
}

func aPasswordAloneIsNoSignIn(t *testing.T, rig *loginRig) {
	_, apps := rig.start(config{SecondFactorWithin: secondFactorWithin})

	pending := apps[0].SignIn("alice")
	rig.wantEvents("login_pending")
	wantSessions(t, apps[1], "alice", 0)

	for _, a := range apps {
		a.Do("GET /public", pending).Want(200, "anonymous")
		for _, route := range []string{"/active", "/sudo", "/aal2", "/stream"} {
			a.Do("GET "+route, pending).Want(403, "session_aal2_required")
		}
	}

	// The application may keep the state of a ceremony with the pending login.
	apps[1].Do("POST /set kept", pending).Want(200)

	form := apps[1].OpenForm("", pending)
	signedIn := apps[1].SendCode("", "ok", form).Want(303).Keep(form)
	rig.wantEvents("login")

	for _, a := range apps {
		a.Do("GET /strict", signedIn).Want(200, "alice")
		a.Do("GET /get", signedIn).Want(200, "kept")
		a.Do("GET /active", pending).Want(401)
	}

	session := wantSessions(t, apps[0], "alice", 1)[0]
	if left := time.Until(session.ExpiresAt); left < 23*time.Hour || session.Extra != "" {
		t.Errorf("the completed session has %v left, and the Extra %q", left, session.Extra)
	}

	// A user who has no second factor is signed in by the password.
	apps[1].Do("GET /active", apps[0].SignIn("single")).Want(200, "single")
}

func aPendingLoginEvictsNobody(_ *testing.T, rig *loginRig) {
	_, apps := rig.start(config{SecondFactorWithin: secondFactorWithin, MaxSessions: 2})
	oldest := signInFully(apps[0], "alice", "ok1")
	newer := signInFully(apps[0], "alice", "ok2")

	// The owner's next login is not pushed out by a thief's, either.
	third := apps[0].OpenForm("", apps[0].SignIn("alice"))
	for i := range 4 {
		apps[i%2].SignIn("alice")
	}
	apps[1].Do("GET /active", oldest).Want(200)
	rig.takeEvents()

	third = apps[1].SendCode("", "ok3", third).Want(303).Keep(third)
	rig.wantEvents("revoke limit", "login")

	apps[0].Do("GET /active", oldest).Want(401)
	apps[0].Do("GET /active", newer).Want(200)
	apps[0].Do("GET /active", third).Want(200)
}

func aPendingLoginEndsWithRevokeAll(t *testing.T, rig *loginRig) {
	_, apps := rig.start(config{SecondFactorWithin: secondFactorWithin})
	browser := apps[0].OpenForm("", apps[0].SignIn("alice"))
	client := apps[0].APIPassword("", "alice", "right").TokenLine()

	ended, err := apps[1].RevokeAll(t.Context(), "alice")
	if ended != 0 || err != nil {
		t.Errorf("RevokeAll counted %d pending logins as sessions; error %v", ended, err)
	}

	apps[0].SendCode("", "ok1", browser).Want(422, "session has ended")
	apps[0].APICode("", "ok2", client).Want(401)
	wantSessions(t, apps[0], "alice", 0)
}

func overlappingLoginsStayWithinALimit(t *testing.T, rig *loginRig) {
	_, apps := rig.start(config{SecondFactorWithin: secondFactorWithin, MaxSessions: 2})

	var pending [6]string
	for i := range pending {
		pending[i] = apps[0].APIPassword("", "alice", "right").TokenLine()
	}
	testapp.InParallel(len(pending), func(i int) {
		apps[i%2].APICode("", fmt.Sprint("ok", i), pending[i]).Want(200)
	})

	// Logins that overlap may each make room, but they never leave too many sessions or none.
	live, err := apps[0].Sessions(t.Context(), "alice")
	if len(live) == 0 || len(live) > 2 {
		t.Errorf("%d live sessions under a limit of 2; error %v", len(live), err)
	}
}
