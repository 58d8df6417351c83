package e2e

import (
	"context"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// testNewMethods checks what release 3 does beside an instance that has sent codes, passkeys and trust.
func testNewMethods(t *testing.T, rig sideBySide) {
	var inbox codeInbox

	rig.config.TrustBrowserFor = time.Hour
	rig.editLogin = func(opts *login.Options) {
		inbox = turnOnSentCodes(opts)

		// Any answer is right, and names its user.
		opts.Passkeys = &login.Passkeys{
			Begin: func(context.Context, *store.Identity) ([]byte, []byte, error) {
				return []byte("{}"), nil, nil
			},
			Finish: func(_ context.Context, _ *store.Identity, _, answer []byte) (store.Identity, bool, error) {
				return store.Identity{ID: string(answer)}, true, nil
			},
		}
	}

	rig.run(t, "sent codes, passkeys and trust", func(t *testing.T, p pair) {
		release3RefusesACode(t, p, inbox)
		release3RefusesAPasskey(p)
		release3IgnoresTrust(t, p)
	})
}

func postLogin(a *testapp.App, fields, cookies string) testapp.Response {
	return a.Do("POST "+testapp.LoginPath+" "+fields, testapp.Form, cookies)
}

// release3Revokes checks that the release accepts a session of today's code, and can end it.
func release3Revokes(p pair, name, cookies string) {
	p.old.Do("GET /active", cookies).Want(200, name)
	p.today.Do("GET /active", cookies).Want(200, name)

	p.old.Do("DELETE /admin/identities/" + name + "/sessions").Want(204)
	p.today.Do("GET /active", cookies).Want(401)
}

func release3RefusesACode(t *testing.T, p pair, inbox codeInbox) {
	const ask = "method=code&identifier=alice"

	cookies := p.today.OpenForm("", "")
	postLogin(p.old, ask, cookies).Want(400)
	cookies = postLogin(p.today, ask, cookies).Want(303).Keep(cookies)

	// The release's refusal spends nothing.
	enter := "method=code&code=" + inbox.next(t)
	postLogin(p.old, enter, cookies).Want(400)
	cookies = postLogin(p.today, enter, cookies).Want(303).Keep(cookies)

	p.old.Do("GET /aal2", cookies).Want(403)
	release3Revokes(p, "alice", cookies)
}

func release3RefusesAPasskey(p pair) {
	postLogin(p.old, "method=passkey", noCookies).Want(400)
	begun := postLogin(p.today, "method=passkey", noCookies).Want(200)
	cookies := begun.Keep(noCookies)

	answer := "method=passkey&passkey_login=bob&passkey_state=" + testapp.Decode[begunPasskey](begun).State
	postLogin(p.old, answer, cookies).Want(400)
	cookies = postLogin(p.today, answer, cookies).Want(303).Keep(cookies)

	p.old.Do("GET /aal2", cookies).Want(200, "bob")
	release3Revokes(p, "bob", cookies)
}

func release3IgnoresTrust(t *testing.T, p pair) {
	signInAgain := func(a *testapp.App, cookies string) string {
		cookies = a.Do("POST /logout", cookies).Want(200).Keep(cookies)
		return a.SendPassword("", "carol", "right", cookies).Want(303).Keep(cookies)
	}

	cookies := p.today.SignIn("carol")
	cookies = postLogin(p.today, "method=totp&totp_code=ok&trust=on&aal=aal2", cookies).Want(303).Keep(cookies)

	// The release makes no use of the cookie, and leaves it alone.
	cookies = signInAgain(p.old, cookies)
	p.old.Do("GET /aal2", cookies).Want(403)

	// It takes a trusted session for what it is, and keeps the mark when it rewrites that session.
	cookies = signInAgain(p.today, cookies)
	p.old.Do("GET /aal2", cookies).Want(200, "carol")
	cookies = p.old.SendPassword("?refresh=true", "carol", "right", cookies).Want(303).Keep(cookies)

	whoami := p.old.Do("GET /sessions/whoami", cookies).Want(200, `"trusted_browser":true`)
	testapp.WantSameJSON(t, whoami.Body, p.today.Do("GET /sessions/whoami", cookies).Body)
	release3Revokes(p, "carol", cookies)

	// Its revoke has not ended the trust, which is why trust is turned on only after the roll-out.
	p.today.Do("GET /aal2", signInAgain(p.today, cookies)).Want(200, "carol")
}
