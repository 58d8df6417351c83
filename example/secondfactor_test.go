package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func TestTheFlagAsksForACodeAtEverySignIn(t *testing.T) {
	t.Parallel()
	s := start(t, "-second-factor-within", "5m")

	v := browser(t, s).signIn(demoEmail, demoPassword).want(200, "<h1>Second factor")
	v.get("/account").want(200, "<h1>Second factor")
	v.submit("lookup_secret", s.codes[0]).want(200, "Your account")
	v.get("/billing").want(200, "<h1>Billing")

	// A new user has no second factor, so the password is enough.
	newcomer := browser(t, s).get("/register").submit("password", newPassword, "identifier", "new@example.org")
	newcomer.get("/account").want(200, "new@example.org")
}

func TestAChangeOfPasswordLeavesTheBrowserKnown(t *testing.T) {
	t.Parallel()
	s := start(t)
	const email = "new@example.org"

	owner := browser(t, s).get("/register").submit("password", demoPassword, "identifier", email)
	owner.get("/settings/password").submit("password", newPassword).want(200, "has been changed")
	owner.do("POST", "/logout", "")

	for range 8 {
		browser(t, s).signIn(email, "guess").want(422, "is wrong")
	}
	browser(t, s).signIn(email, newPassword).want(429, "too many")
	owner.signIn(email, newPassword).get("/account").want(200, email)
}

func TestRegisteringMakesTheBrowserKnown(t *testing.T) {
	t.Parallel()
	s := start(t)
	const email = "New@Example.org"

	owner := browser(t, s).get("/register").submit("password", newPassword, "identifier", email)
	owner.do("POST", "/logout", "")

	for range 8 {
		browser(t, s).signIn(email, "guess").want(422, "is wrong")
	}
	owner.signIn(email, newPassword).get("/account").want(200, "new@example.org")
}

func TestRegisteringLeadsToThePageThatWasWanted(t *testing.T) {
	t.Parallel()
	s := start(t)

	v := browser(t, s).get("/settings/key?a=b%26c")
	v.get(v.find(`href="(/register.*?)"`)).submit("password", "short", "identifier", "new@example.org").want(400, "8 characters")
	v.submit("password", newPassword).want(200, "<h1>SSH key")
	if v.at.RequestURI() != "/settings/key?a=b%26c" {
		t.Errorf("landed on %s", v.at)
	}

	browser(t, s).get("/register?return_to=//elsewhere.example").
		submit("password", newPassword, "identifier", "other@example.org").want(200, "Your account")
}

func TestNobodyRegistersANameThatCannotSignIn(t *testing.T) {
	t.Parallel()
	s := start(t)
	for _, email := range []string{"new@example.org\u200b", "\u3164new@example.org", "new@example.org\ufe0f"} {
		browser(t, s).get("/register").submit("password", newPassword, "identifier", email).want(400, "not an e-mail address")
	}

	longest := strings.Repeat("é", 2048)
	for _, password := range []string{longest + "x", "not UTF-8 \xff"} {
		browser(t, s).get("/register").submit("password", password, "identifier", "new@example.org").want(400, "4,096 bytes")
	}

	browser(t, s).get("/register").submit("password", longest, "identifier", "Jörg@Bücher.example").want(200, "Your account")
	v := browser(t, s).signIn("Jörg@Bücher.example", longest).want(200, "jörg@bücher.example")
	v.get("/settings/password").submit("password", longest+"x").want(400, "4,096 bytes")
}

func TestLookupCodesAreSalted(t *testing.T) {
	const code = "abcdefghijkl"

	stored := []string{account{ID: "one"}.hashLookupCode(code), account{ID: "two"}.hashLookupCode(code)}
	if stored[0] == stored[1] || slices.Contains(stored, unsaltedHash(code)) {
		t.Errorf("two accounts store one code as %q", stored)
	}
}

func TestALookupCodeFromAnOlderVersionWorksOnce(t *testing.T) {
	// This is the SHA-256 of "abcdefghijkl".
	acct := account{ID: "one", LookupCodes: []string{"d682ed4ca4d989c134ec94f1551e1ec580dd6d5a6ecde9f3d35e6e4a717fbde4"}}

	testapp.WantError(t, acct.useLookupCode(acct.LookupCodes[0]), login.ErrWrong)
	must(t, acct.useLookupCode("ABCD-efgh ijkl"))
	testapp.WantError(t, acct.useLookupCode("abcdefghijkl"), login.ErrWrong)
}
