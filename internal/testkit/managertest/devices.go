package managertest

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

const proofLifetime = 10 * time.Minute

func (rig rig) aBindingLastsAsLongAsItsSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := &testapp.Spy{Store: rig.newStore(t)} // nothing more than release 1's methods is needed
		cfg := rememberingConfig(st)
		cfg.DeviceBindingPath = testapp.DevicePath
		a, plain := testapp.NewInBubble(t, cfg).WithDevices(), testapp.NewInBubble(t, config{Store: st, InsecureCookie: true}).WithDevices()
		unbound, device := a.CookieUser("alice", remembered), testapp.NewDevice(t)
		u := a.BoundUser("alice", device, remembered)
		st.WantFinds(t, 1, func() { plain.Do("GET /active", u.Auth).Want(200, "alice") })

		u.Auth = a.Do("POST /reauth?id=alice&method=totp", u.Auth).Want(200).Keep(u.Auth)
		extended, err := plain.Extend(t.Context(), u.ID)
		must(t, errors.Join(err, a.UpdateIdentity(t.Context(), store.Identity{ID: "alice"})))
		if text, err := json.Marshal(extended); !extended.DeviceBound() || err != nil || strings.Contains(string(text), "sessiongate") {
			t.Errorf("bound: %t; JSON: %s, %v", extended.DeviceBound(), text, err)
		}
		sessions, err := a.Sessions(t.Context(), "alice")
		must(t, err)
		for _, s := range sessions {
			if s.DeviceBound() != (s.ID == u.ID) {
				t.Errorf("session %v: bound is %t", s.ID, s.DeviceBound())
			}
		}

		for _, instance := range []*testapp.App{a, plain, a} {
			time.Sleep(month / 4) // the session's own lifetime is kept beside the key
			instance.Do("GET /active", unbound.Auth).Want(200)
			instance.Do("GET /aal2", u.Auth).Want(401)
			u.Auth = instance.Refresh(device).Want(200).Keep(u.Auth)
			instance.Do("GET /aal2", u.Auth).Want(200, "alice")
		}

		st.Down.Store(true)
		a.AskRefresh(device, "").Want(503)
		st.Down.Store(false)
		answer := device.Answer(a.AskRefresh(device, ""))
		must(t, a.Revoke(t.Context(), u.ID))
		for _, jwt := range []string{"", answer} {
			a.AskRefresh(device, jwt).Want(200, `"continue":false`, device.Identifier).WantHeader("Set-Cookie", "")
		}
	})
}

func (rig rig) copiedCookiesDie(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var last middleware.Event
		a := testapp.NewInBubble(t, config{
			Store: rig.newStore(t), DeviceBindingPath: testapp.DevicePath, OnEvent: func(_ context.Context, e middleware.Event) { last = e },
		}).WithDevices().WithValues()
		device, thief := testapp.NewDevice(t), testapp.NewDevice(t)
		u := a.BoundUser("alice", device)
		a.Do("POST /set confidential", u.Auth).Want(200)
		stolen := u.Auth

		time.Sleep(proofLifetime - time.Second)
		stolen = a.Do("POST /reauth?id=alice", stolen).Want(200).Keep(stolen) // which prolongs no proof
		time.Sleep(time.Second)
		for _, request := range []string{"GET /active", "GET /stream", "POST /reauth?id=alice&method=totp", "GET /get", "POST /set mine", "POST /take"} {
			last = middleware.Event{}
			a.Do(request, stolen).Want(401, "session_inactive").WantHeader("Set-Cookie", "")
			if !errors.Is(last.Cause, middleware.ErrNoDeviceProof) || !errors.Is(last.Cause, middleware.ErrNoSession) || last.SessionID != u.ID || last.IdentityID != "alice" {
				t.Errorf("%s: the event is %+v", request, last)
			}
		}
		a.Do("GET /public", stolen).Want(200, "anonymous")
		a.Do("GET /expect", stolen).WantHeader("Set-Cookie", "")
		thief.Identifier = device.Identifier
		a.Refresh(thief, stolen).Want(403).WantHeader("Set-Cookie", "")

		a.WantValue(a.Refresh(device).Want(200).Keep(stolen), "confidential") // no refusal ended anything
		a.Do("POST /logout", stolen).Want(200)
		a.AskRefresh(device, "").Want(200, `"continue":false`)
	})
}

func (rig rig) oneKeyAndOneUseOfAChallenge(t *testing.T) {
	a := testapp.New(t, config{Store: rig.newStore(t), DeviceBindingPath: testapp.DevicePath}).WithDevices()
	login := a.Do("POST /login?id=alice")
	var winner atomic.Pointer[testapp.Device]
	testapp.InParallel(8, func(int) {
		device := testapp.NewDevice(t)
		if res := a.Register(device.Accept(login.Header)); res.Status != 200 {
			res.Want(401, "already bound").WantHeader("Set-Cookie", "")
		} else if device.Identifier = testapp.Decode[testapp.Instructions](res).Identifier; winner.Swap(device) != nil {
			t.Error("two keys were registered")
		}
	})
	device := winner.Load()
	if device == nil {
		t.Fatal("no key was registered")
	}

	// Refreshes at once all succeed, and each proof works only once.
	answers := make([]string, 4)
	for i := range answers {
		answers[i] = device.Answer(a.AskRefresh(device, ""))
	}
	var renewals [4]atomic.Int32
	testapp.InParallel(3*len(answers), func(i int) {
		if res := a.AskRefresh(device, answers[i%len(answers)]); res.Status == 200 {
			renewals[i%len(answers)].Add(1)
		} else {
			res.Want(403).WantHeader("Set-Cookie", "")
		}
	})
	for i := range renewals {
		if n := renewals[i].Load(); n != 1 {
			t.Errorf("proof %d worked %d times", i, n)
		}
	}
	for range 12 { // however many came after it
		a.Refresh(device).Want(200)
		a.AskRefresh(device, answers[0]).Want(403)
	}
}
