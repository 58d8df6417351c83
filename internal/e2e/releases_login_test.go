package e2e

import (
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/releases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

func TestPendingLoginsBesideRelease1And2(t *testing.T) {
	t.Parallel()
	cfg := middleware.Config{SecondFactorWithin: 10 * time.Minute, AvailableAAL: testapp.AvailableAAL}

	for _, release := range []releases.Release{releases.First, releases.Second} {
		t.Run(release.Name, func(t *testing.T) {
			server := redistest.Start(t)
			users := &testapp.Directory{}
			p := pair{
				old:   release.Build(t).Start(t, server.Addr),
				today: startToday(t, server.Addr, cfg).WithLogin(users.Options()),
			}

			aPendingLoginIsNoSessionToTheRelease(t, p)
			theReleaseEndsAPendingLogin(t, p)
		})
	}
}

func TestSigningInBesideRelease3(t *testing.T) {
	t.Parallel()
	rig := newSideBySide(t)
	rig.run(t, "RevokeAll and known browsers", revokeAllEndsTheMarksOfBothReleases)

	rig.config.SecondFactorWithin = 10 * time.Minute
	rig.config.AvailableAAL = testapp.AvailableAAL
	rig.run(t, "a pending login", func(t *testing.T, p pair) {
		aPendingLoginIsNoSessionToTheRelease(t, p)
		theReleaseEndsAPendingLogin(t, p)
		release3TakesNoCodeForAPendingLogin(t, p)
	})
}

func aPendingLoginIsNoSessionToTheRelease(t *testing.T, p pair) {
	browser := p.today.OpenForm("", p.today.SignIn("alice"))
	client := p.today.APIPassword("", "alice", "right").TokenLine()

	for _, credential := range []string{browser, client} {
		p.old.Do("GET /active", credential).Want(401)
		p.old.Do("GET /sessions/whoami", credential).Want(401)

		// A first factor at the release must not turn the record into a session.
		p.old.Do("POST /reauth?id=alice&method=password", credential).Want(401)
	}

	list := "GET /admin/identities/alice/sessions"
	if live := testapp.Decode[[]store.Session](p.old.Do(list + "?active=true").Want(200)); len(live) != 0 {
		t.Errorf("the release lists %d pending logins as live", len(live))
	}

	// Nor may an administrator at the release bring one to life.
	for _, listed := range testapp.Decode[[]store.Session](p.old.Do(list).Want(200)) {
		p.old.Do("PATCH /admin/sessions/" + listed.ID.String() + "/extend").Want(404)
	}
	p.old.Do("GET /active", browser).Want(401)

	// Once the login is complete, it is an ordinary session.
	browser = p.today.SendCode("", "ok1", browser).Want(303).Keep(browser)
	client = p.today.APICode("", "ok2", client).TokenLine()
	p.old.Do("GET /aal2", browser).Want(200, "alice")
	p.old.Do("GET /aal2", client).Want(200, "alice")
}

func theReleaseEndsAPendingLogin(_ *testing.T, p pair) {
	browser := p.today.OpenForm("", p.today.SignIn("bob"))

	// The endpoint calls RevokeAll, and answers 404 because that has ended no live session.
	p.old.Do("DELETE /admin/identities/bob/sessions").Want(404, "no live session")

	p.today.SendCode("", "ok3", browser).Want(422, "session has ended")
}

// The user who meets release 3 between the two steps is asked for the password again.
func release3TakesNoCodeForAPendingLogin(t *testing.T, p pair) {
	browser := p.today.OpenForm("", p.today.SignIn("carol"))

	wantChecks(t, p.old, p.today, 0, func() {
		p.old.SendCode("?aal=aal2", "ok4", browser).Want(422, "session has ended")
	})
	p.today.SendCode("", "ok4", browser).Want(303)
}

func revokeAllEndsTheMarksOfBothReleases(t *testing.T, p pair) {
	signInAndOut := func(app *testapp.App, name, cookies string) string {
		cookies = app.SendPassword("", name, "right", cookies).Want(303).Keep(cookies)
		return app.Do("POST /logout", cookies).Want(200).Keep(cookies)
	}

	// Release 3 rewrites the cookie in between, and must not detach the mark from its note.
	browser := signInAndOut(p.today, "alice", p.today.OpenForm("", ""))
	browser = signInAndOut(p.old, "alice", browser)
	browser = signInAndOut(p.old, "bob", browser)

	_, err := p.today.RevokeAll(t.Context(), "alice")
	must(t, err)

	for _, name := range []string{"alice", "bob"} {
		useUpTries(t, p.old, p.today, func(app *testapp.App) testapp.Response {
			return app.SendPassword("", name, "wrong")
		})
	}
	p.today.SendPassword("", "alice", "right", browser).Want(429)

	// When today's code next writes the cookie, it must not take release 3's hash for a mark of its own.
	browser = signInAndOut(p.today, "bob", browser)
	p.today.SendPassword("", "alice", "right", browser).Want(429)
}
