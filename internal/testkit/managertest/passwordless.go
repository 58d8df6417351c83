package managertest

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func aSentCodeHasFiveTriesOnAllInstances(t *testing.T, rig *loginRig) {
	mailbox := testapp.NewMailbox()
	rig.editOptions = mailbox.AddTo
	_, apps := rig.start(config{})

	// These browsers have no form's cookie, so no request is taken for the duplicate of another.
	guesser := apps[0].AskForCode("", "alice").Want(303).Keep("")
	code := mailbox.Next(t).Code

	var wrong atomic.Int32
	testapp.InParallel(12, func(i int) {
		res := apps[i%2].EnterCode("", testapp.OtherCode(code), guesser).Want(422)
		if strings.Contains(res.Body, "is wrong") {
			wrong.Add(1)
		}
	})
	if wrong.Load() != 5 {
		t.Errorf("%d guesses were answered, want 5", wrong.Load())
	}
	apps[1].EnterCode("", code, guesser).Want(422, "has expired")

	owner := apps[0].AskForCode("", "alice").Want(303).Keep("")
	code = mailbox.Next(t).Code
	wantStatuses(t, map[int]int{303: 1, 422: 5}, func(i int) testapp.Response {
		return apps[i%2].EnterCode("", code, owner)
	})
	wantSessions(t, apps[0], "alice", 1)
}

func aDoubleClickSendsOneCode(t *testing.T, rig *loginRig) {
	mailbox := testapp.NewMailbox()
	var befores atomic.Int32
	rig.editOptions = func(opts *login.Options) {
		mailbox.AddTo(opts)
		opts.Before = func(*http.Request) error {
			befores.Add(1)
			time.Sleep(20 * time.Millisecond)
			return nil
		}
	}
	_, apps := rig.start(config{})

	browser := apps[0].OpenForm("", "")
	wantStatuses(t, map[int]int{303: 2}, func(i int) testapp.Response {
		return apps[i].AskForCode("", "alice", browser)
	})
	code := mailbox.Next(t).Code

	testapp.InParallel(2, func(i int) {
		signedIn := apps[i].EnterCode("", code, browser).Want(303).Keep(browser)
		apps[i].Do("GET /active", signedIn).Want(200, "alice")
	})

	wantSessions(t, apps[0], "alice", 1)
	if mailbox.Unread() != 0 || befores.Load() != 2 {
		t.Errorf("%d more codes were sent, and Before ran %d times for two forms", mailbox.Unread(), befores.Load())
	}
}

func aChallengeIsAcceptedOnce(t *testing.T, rig *loginRig) {
	var keys testapp.Keyring
	rig.editOptions = keys.AddTo
	_, apps := rig.start(config{})

	// This browser has no form's cookie, so no request is taken for the duplicate of another.
	browser := apps[0].PostLogin("", []string{"method", "passkey"}).Want(200).Keep("")
	state := apps[0].Challenge("", browser)
	wantStatuses(t, map[int]int{303: 1, 422: 5}, func(i int) testapp.Response {
		return apps[i%2].SendPasskey("", state, "alice verified", browser)
	})

	// Both requests of a double click get the one session.
	browser = apps[0].OpenForm("", "")
	state = apps[0].Challenge("", browser)
	testapp.InParallel(2, func(i int) {
		signedIn := apps[i].SendPasskey("", state, "alice verified", browser).Want(303).Keep(browser)
		apps[i].Do("GET /aal2", signedIn).Want(200, "alice")
	})

	wantSessions(t, apps[0], "alice", 2)
	if keys.Finishes.Load() != 2 {
		t.Errorf("Finish ran %d times for two challenges", keys.Finishes.Load())
	}
}
