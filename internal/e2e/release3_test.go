package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

// allowedTries is the number of wrong passwords that the login flow allows from one address or one
// known browser. It is also the number of wrong codes that it allows for one user.
const allowedTries = 8

func TestBesideRelease3(t *testing.T) {
	t.Parallel()
	rig := newSideBySide(t)

	sharesRedis(t, rig.binary)
	t.Run("the roll call", func(t *testing.T) {
		p := rig.startOnRedis(t)
		revokesReturnEarly(t, p.old, p.today)
		revokesReturnEarly(t, p.today, p.old)
	})

	rig.bothWays(t, "sessions and values", func(t *testing.T, a, b *testapp.App) {
		sessionsAreShared(t, a, b)
		valuesAreShared(a, b)
	})
	rig.bothWays(t, "the login page", aLoginMovesBetweenInstances)
	rig.bothWays(t, "the login API", anAPILoginMovesBetweenInstances)
	rig.bothWays(t, "guesses", guessesAreCountedTogether)
	rig.bothWays(t, "the known-browser cookie", aKnownBrowserIsKnownToBoth)
	rig.bothWays(t, "the form cookie", theFormCookieIsReadByBoth)
	rig.bothWays(t, "a double click", aDoubleClickIsSplit)
	rig.bothWays(t, "drafts", draftsAreShared)
	rig.bothWays(t, "revokes", revokesReachTheOther)

	testNewMethods(t, *rig)
}

// Each release must take the other for a member of the roll call, and must answer its questions.
func revokesReturnEarly(t *testing.T, writer, reader *testapp.App) {
	eventually(t, "a revoke returns early", func() bool {
		u := writer.CookieUser("alice")
		warm(t, reader, u)

		before := countAt(t, "/early-writes", writer)
		writer.Do("POST /logout", u.Auth).Want(200)
		reader.Do("GET /active", u.Auth).Want(401)
		return countAt(t, "/early-writes", writer) > before
	})
}

func aLoginMovesBetweenInstances(_ *testing.T, a, b *testapp.App) {
	signedIn := a.SignIn("alice")
	b.Do("GET /active", signedIn).Want(200, "alice")
	b.Do("GET /aal2", signedIn).Want(403)

	cookies := a.OpenForm("?aal=aal2", signedIn)
	cookies = b.SendCode("?aal=aal2", "ok1", cookies).Want(303).Keep(cookies)
	a.Do("GET /aal2", cookies).Want(200, "alice")

	cookies = b.OpenForm("?refresh=true", cookies)
	cookies = a.SendPassword("?refresh=true", "alice", "right", cookies).Want(303).Keep(cookies)
	b.Do("GET /aal2", cookies).Want(200, "alice")

	// The cookie from before the step-up has not gained its level.
	a.Do("GET /aal2", signedIn).Want(401)
}

func anAPILoginMovesBetweenInstances(_ *testing.T, a, b *testapp.App) {
	type flow struct {
		ID string `json:"id"`
	}
	type result struct {
		Token string `json:"session_token"`
	}

	started := testapp.Decode[flow](a.Do("GET " + testapp.LoginAPI).Want(200))
	body := `{"method":"password","identifier":"alice","password":"right"}`
	res := b.Do("POST /self-service/login?flow="+started.ID+" "+body, "Content-Type: application/json")

	token := testapp.Decode[result](res.Want(200)).Token
	a.Do("GET /active", "X-Session-Token: "+token).Want(200, "alice")
}

// useUpTries makes all the wrong tries that are allowed, on a and b in turn. Both must then refuse.
func useUpTries(t *testing.T, a, b *testapp.App, guess func(*testapp.App) testapp.Response) {
	t.Helper()

	wantChecks(t, a, b, allowedTries, func() {
		for range allowedTries / 2 {
			guess(a).Want(422)
			guess(b).Want(422)
		}
		guess(a).Want(429)
		guess(b).Want(429)
	})
}

func guessesAreCountedTogether(t *testing.T, a, b *testapp.App) {
	const guesser = "From: 192.0.2.1"

	// Both releases must also take two spellings for the same identifier.
	useUpTries(t, a, b, func(app *testapp.App) testapp.Response {
		if app == a {
			return app.SendPassword("", "alice", "wrong", guesser)
		}
		return app.SendPassword("", "ALICE", "wrong", guesser)
	})
	b.SendPassword("", "alice", "right", guesser).Want(429)
	b.SendPassword("", "alice", "right", "From: 192.0.2.2").Want(303)
	b.SendPassword("", "bob", "right", guesser).Want(303)

	thief := a.CookieUser("carol")
	useUpTries(t, a, b, func(app *testapp.App) testapp.Response {
		return app.SendCode("?aal=aal2", "wrong", thief.Auth)
	})
}

func aKnownBrowserIsKnownToBoth(t *testing.T, a, b *testapp.App) {
	signOut := func(app *testapp.App, cookies string) string {
		return app.Do("POST /logout", cookies).Want(200).Keep(cookies)
	}
	signInAndOut := func(app *testapp.App, name, cookies string) string {
		cookies = app.SendPassword("", name, "right", cookies).Want(303).Keep(cookies)
		return signOut(app, cookies)
	}

	// One release writes the cookie, and the other adds a second account to it.
	known := signOut(a, a.SignIn("alice"))
	known = signInAndOut(b, "bob", known)

	for _, name := range []string{"alice", "bob"} {
		useUpTries(t, a, b, func(app *testapp.App) testapp.Response {
			return app.SendPassword("", name, "wrong")
		})
	}

	// A stranger at the same address has not locked this browser out.
	known = signInAndOut(b, "alice", known)
	known = signInAndOut(a, "bob", known)

	// The browser's own tries are counted together too.
	useUpTries(t, a, b, func(app *testapp.App) testapp.Response {
		return app.SendPassword("", "alice", "wrong", known)
	})
}

// An instance recognizes a form that is sent twice only if it can read the form's cookie.
func theFormCookieIsReadByBoth(t *testing.T, a, b *testapp.App) {
	sendTwice := func(name string, headers ...string) {
		b.SendPassword("", name, "right", headers...).Want(303)
		b.SendPassword("", name, "right", headers...).Want(303)
	}

	wantChecks(t, a, b, 1, func() { sendTwice("alice", a.OpenForm("", "")) })
	wantChecks(t, a, b, 2, func() { sendTwice("bob") })
}

func aDoubleClickIsSplit(t *testing.T, a, b *testapp.App) {
	// The second copy of the form goes to b, either while a is checking the first or after that.
	for name, overlaps := range map[string]bool{"alice": true, "bob": false} {
		cookies := ""

		doubleClick := func(query, route string, send func(*testapp.App) testapp.Response) {
			cookies = a.OpenForm(query, cookies)

			var responses [2]testapp.Response
			wantChecks(t, a, b, 1, func() { responses = sendToBoth(t, a, b, overlaps, send) })

			// A browser keeps only one of the responses, so each must work by itself.
			b.Do("GET "+route, responses[0].Want(303).Keep(cookies)).Want(200, name)
			a.Do("GET "+route, responses[1].Want(303).Keep(cookies)).Want(200, name)
			cookies = responses[1].Keep(cookies)
		}

		doubleClick("", "/active", func(app *testapp.App) testapp.Response {
			return app.SendPassword("", name, "right", cookies)
		})
		doubleClick("?aal=aal2", "/aal2", func(app *testapp.App) testapp.Response {
			return app.SendCode("?aal=aal2", "ok1", cookies)
		})
		doubleClick("?refresh=true", "/aal2", func(app *testapp.App) testapp.Response {
			return app.SendPassword("?refresh=true", name, "right", cookies)
		})

		sessions := testapp.Decode[[]store.Session](b.Do("GET /admin/identities/" + name + "/sessions").Want(200))
		if len(sessions) != 1 {
			t.Errorf("%s has %d sessions, want 1", name, len(sessions))
		}
	}
}

// sendToBoth sends a form to a and then to b. If overlaps is true, it sends the second copy as soon as a
// has begun to check the first. Otherwise it waits for the first response.
func sendToBoth(
	t *testing.T, a, b *testapp.App, overlaps bool, send func(*testapp.App) testapp.Response,
) [2]testapp.Response {
	if !overlaps {
		return [2]testapp.Response{send(a), send(b)}
	}

	before := countAt(t, "/checks", a)
	first := make(chan testapp.Response, 1)
	go func() { first <- send(a) }()

	eventually(t, "the first copy is being checked", func() bool { return countAt(t, "/checks", a) > before })
	second := send(b)
	return [2]testapp.Response{<-first, second}
}

func draftsAreShared(_ *testing.T, a, b *testapp.App) {
	cookies := a.SignIn("alice")
	postForm := func(app *testapp.App, page, fields string) {
		referer := "Referer: " + publicURL + page
		res := app.Do("POST /form/save "+fields, cookies, testapp.Form, testapp.Navigation, referer)
		cookies = res.Want(303).Keep(cookies)
	}

	// A session's drafts are in one list, so each release edits what the other has written.
	postForm(a, "/form/one", "title=first&tag=x&tag=y&password=secret")
	postForm(b, "/form/two", "title=replaced")
	postForm(a, "/form/three", "title=third")
	postForm(b, "/form/two", "title=second")

	cookies = b.OpenForm("?aal=aal2", cookies)
	cookies = b.SendCode("?aal=aal2", "ok1", cookies).Want(303).Keep(cookies)

	b.WantDraft("/form/one", "tag=x&tag=y&title=first", cookies)
	a.WantDraft("/form/two", "title=second", cookies)
	b.WantDraft("/form/three", "title=third", cookies)

	// A draft that one has taken is gone for the other, even if the browser still has its cookie.
	a.WantDraft("/form/one", "none", cookies)
	b.WantDraft("/form/two", "none", cookies)
}

func revokesReachTheOther(t *testing.T, a, b *testapp.App) {
	requests := []string{
		"POST /logout",
		"POST /login?id=another",
		"DELETE /admin/sessions/{session}",
		"DELETE /admin/identities/{user}/sessions",
	}

	for i, pattern := range requests {
		name := fmt.Sprint("user", i)
		cookies := b.SignIn(name)
		session := testapp.Decode[store.Session](b.Do("GET /sessions/whoami", cookies).Want(200))
		stream := b.Stream(testapp.User{Auth: cookies})

		request := strings.NewReplacer("{session}", session.ID.String(), "{user}", name).Replace(pattern)
		res := a.Do(request, cookies)
		if res.Status != 200 && res.Status != 204 {
			t.Errorf("%s: status %d", request, res.Status)
		}
		b.Do("GET /active", cookies).Want(401)

		select {
		case cause := <-stream:
			if !strings.Contains(cause, store.ErrRevoked.Error()) {
				t.Errorf("%s: the stream ended with %q", request, cause)
			}
		case <-time.After(45 * time.Second):
			t.Errorf("%s: the stream did not end", request)
		}
	}
}
