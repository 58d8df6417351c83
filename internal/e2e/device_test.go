package e2e

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"flag"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chromedp/cdproto/network"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

var realTime = flag.Bool("real-time", false, "let device proofs run out by themselves, which takes 25 minutes")

const outageTimeout = 2 * time.Second

func (s *boundSite) signIn(features string) *deviceBrowser {
	b := newDeviceBrowser(s.t, s.cert, features)
	b.open(s.url + "/active").sees("Prove aal1").click("button").sees("alice")
	if features != withoutBinding {
		b.hasRegistered(1)
	}
	return b
}

func (s *boundSite) wantOnePasswordPage(when string) {
	s.t.Helper()
	if n := s.passwordPages.Load(); n != 1 {
		s.t.Fatalf("%s: the owner has been asked to sign in %d times", when, n)
	}
}

func TestBrowserOwnerNeverSeesALoginPage(t *testing.T) {
	s := startBoundSite(t)
	b, link := s.signIn(withoutQuota), s.linkFromElsewhere("/active")
	staysIn := func(when string) {
		t.Helper()
		b.open(s.url + "/active").sees("alice")
		b.dropProofs(s.url).open(s.url + "/active").sees("alice")
		if s.wantOnePasswordPage(when); !s.onlySession().DeviceBound() {
			t.Fatalf("%s: the session is not bound", when)
		}
	}
	staysIn("after the login")

	b.open(link)
	b.dropProofs(s.url).click("a").sees("alice")
	staysIn("after a link from another site")

	b.open(s.url + "/aal2").sees("Prove aal2")
	b.dropProofs(s.url).click("button").sees("alice")
	staysIn("after a step-up")

	before, _ := s.overheard()
	if got := b.dropProofs(s.url).fetch("GET /aal2", "POST /active", "GET /sudo", "PUT /active"); got != "200 alice|200 alice|200 alice|200 alice" {
		t.Errorf("four requests at once: %s", got)
	}
	if after, _ := s.overheard(); len(after) != len(before)+1 {
		t.Errorf("four requests at once took %d signatures", len(after)-len(before))
	}

	// As from an identity provider, so that the registration has no Lax cookie.
	b.open(s.linkFromElsewhere("/callback")).click("a").sees("alice")
	b.hasRegistered(2)
	staysIn("after a second login")

	next := strings.Repeat("n", 32)
	for _, secrets := range [][]string{{testapp.Secret, next}, {next, testapp.Secret}, {next}} {
		s.deploy(middleware.Config{DeviceBindingPath: testapp.DevicePath, Secrets: secrets})
		b.open(s.url + "/active").sees("alice") // with a proof from before the rotation began
	}
	staysIn("after the secrets have rotated")

	thaw := s.redis.Freeze()
	b.dropProofs(s.url).open(s.url + "/active").sees("Try again in a moment")
	thaw()
	eventually(t, "the outage is over", func() bool { return b.fetch("GET /active") == "200 alice" })
	staysIn("after an outage")

	s.deploy(middleware.Config{Secrets: []string{next}})
	staysIn("after binding was turned off")
	staysIn("with the instructions of an instance that has it off")
}

func TestBrowserStaysInsideItsQuota(t *testing.T) {
	t.Parallel()
	s := startBoundSite(t)
	b, link := s.signIn(withQuota), s.linkFromElsewhere("/active")
	use := func() {
		b.open(s.url + "/active").sees("alice").open(link).click("a").sees("alice")
		if got := b.fetch("GET /active", "POST /active"); got != "200 alice|200 alice" {
			t.Fatal(got)
		}
	}
	b.open(s.url + "/aal2").sees("Prove aal2").click("button").sees("alice")
	const proofsOutlived = 3
	for range proofsOutlived {
		use()
		if !*realTime {
			b.dropProofs(s.url)
		}
		for end := time.Now().Add(8 * time.Minute); *realTime && time.Now().Before(end); time.Sleep(10 * time.Second) {
			use()
		}
		use()
	}
	if signatures, _ := s.overheard(); len(signatures) != 1+proofsOutlived {
		t.Errorf("a login and %d proofs took %d signatures", proofsOutlived, len(signatures))
	}

	// Past the quota the owner is asked to wait, and not to sign in.
	eventually(t, "the quota is used up", func() bool { return b.dropProofs(s.url).fetch("GET /active") != "200 alice" })
	b.open(s.url + "/active").sees("could not confirm this device")
	s.wantOnePasswordPage("past the quota")
}

// A browser that is closed drops a transient cookie but keeps its keys. If it went on refreshing
// them all, a few days of that would use up the quota.
func TestBrowserForgetsTheKeysOfLostCookies(t *testing.T) {
	t.Parallel()
	s := startBoundSite(t)
	b := s.signIn(withoutQuota)
	for restarts := range int32(3) {
		b.drop(s.url, "").open(s.url + "/active").sees("Prove aal1").click("button").sees("alice")
		b.hasRegistered(2 + restarts)
	}
	before, _ := s.overheard()
	b.dropProofs(s.url).open(s.url + "/active").sees("alice")
	if after, _ := s.overheard(); len(after) != len(before)+1 || !s.onlySession().DeviceBound() {
		t.Errorf("a refresh took %d signatures", len(after)-len(before))
	}
}

func TestBrowserBacksOffAfterAnOutageAndStaysSignedIn(t *testing.T) {
	t.Parallel()
	s := startBoundSite(t)
	b := s.signIn(withoutQuota).dropProofs(s.url)
	must(t, s.redis.Do("CONFIG", "SET", "min-replicas-to-write", "1").Err()) // every call then fails at once
	eventually(t, "the browser sends a request without asking for a proof", func() bool {
		before := s.refreshes.Load()
		if got := b.fetch("GET /active"); !strings.HasPrefix(got, "503 ") {
			t.Fatalf("during the outage: %s", got)
		}
		return s.refreshes.Load() == before
	})
	if n := s.refreshes.Load(); n < 4 {
		t.Errorf("it backed off after %d requests to the route", n)
	}
	must(t, s.redis.Do("CONFIG", "SET", "min-replicas-to-write", "0").Err())
	eventually(t, "the browser has a proof again", func() bool {
		got := b.fetch("GET /active")
		if strings.HasPrefix(got, "401 ") {
			t.Fatalf("while it backs off: %s", got)
		}
		return got == "200 alice"
	})
}

func TestBrowserDropsItsKey(t *testing.T) {
	t.Parallel()
	s := startBoundSite(t)
	b := s.signIn(withoutQuota)
	b.fetch("POST /logout")
	b.open(s.url + "/active").sees("Prove aal1")
	eventually(t, "the request after a logout has made it drop the key", func() bool { return b.droppedKeys.Load() == 1 })

	b.click("button").sees("alice")
	b.hasRegistered(2)
	b.fetch("GET /clear")
	eventually(t, "Clear-Site-Data has made it drop the key", func() bool { return b.droppedKeys.Load() == 2 })
	b.dropProofs(s.url).open(s.url + "/active").sees("Prove aal1")
}

// expiringSoon returns a copy of a proof cookie as it would be two seconds before its end.
func expiringSoon(t *testing.T, c *network.Cookie) string {
	sealer, err := cookie.NewSealer([]string{testapp.Secret}, "proof v1")
	must(t, err)
	session := uuid.MustParse(strings.TrimPrefix(c.Name, proofPrefix))
	opened, ok := sealer.Open(c.Value, session[:])
	if !ok || time.Until(opened.Expires) > 10*time.Minute {
		t.Fatalf("the proof expires at %v", opened.Expires)
	}
	return sealer.Seal(opened.Payload, session[:], time.Now().Add(2*time.Second))
}

func TestBrowserWithCopiedCookiesIsRefused(t *testing.T) {
	t.Parallel()
	s := startBoundSite(t)
	thief, owner := newDeviceBrowser(t, s.cert, withoutQuota), s.signIn(withoutQuota)
	owner.dropProofs(s.url).fetch("POST /set confidential")
	owner.open(s.url + "/aal2").sees("Prove aal2") // so that there is a prompt cookie to copy too
	copied := owner.cookies(s.url)
	for _, c := range copied {
		thief.plant(s.url, c.Name, c.Value)
	}
	thief.open(s.url + "/active").sees("alice")
	if proof := copied[slices.IndexFunc(copied, isProof)]; *realTime {
		time.Sleep(10 * time.Minute)
	} else {
		thief.plant(s.url, proof.Name, expiringSoon(t, proof))
		time.Sleep(2 * time.Second)
	}

	session := s.onlySession()
	isRefused := func(after string) {
		t.Helper()
		s.lastRefusal.Store(nil)
		for _, answer := range strings.Split(thief.fetch("GET /active", "POST /reauth?id=alice&method=totp", "GET /get", "POST /take"), "|") {
			if !strings.HasPrefix(answer, "401 ") {
				t.Errorf("after %s: %s", after, answer)
			}
		}
		if e := s.lastRefusal.Load(); e == nil || !errors.Is(e.Cause, middleware.ErrNoDeviceProof) || e.SessionID != session.ID {
			t.Errorf("after %s the event is %+v", after, e)
		}
	}
	thief.open(s.url + "/active").sees("Prove aal1")
	isRefused("the proof expired")

	// This thief has also read the owner's traffic, all but the login's response. Chromium lets
	// nobody forge its Sec- headers, so the thief calls with a tool, and keeps what that gets.
	signatures, identifier := s.overheard()
	tool, ownKey, held := s.instances[0].Load(), testapp.NewDevice(t), "Cookie: a=b"
	for _, c := range thief.cookies(s.url) {
		held += "; " + c.Name + "=" + c.Value
	}
	ownKey.Identifier = identifier
	register := func(jwt string) testapp.Response {
		return tool.Do("POST "+testapp.DevicePath, "Secure-Session-Response: "+jwt, held)
	}
	madeUpOffer := http.Header{"Secure-Session-Registration": {`(ES256 RS256);path="/";challenge="c";authorization="` + identifier + `"`}}
	for attempt, res := range map[string]testapp.Response{
		"registering a key":          register(ownKey.Accept(madeUpOffer)).Want(401),
		"replaying the registration": register(signatures[0]),
		"refreshing with a key":      tool.Refresh(ownKey, held).Want(403),
		"replaying a proof":          tool.AskRefresh(ownKey, signatures[1], held).Want(403),
	} {
		if len(res.Header["Set-Cookie"]) > 0 {
			t.Errorf("%s gave a cookie", attempt)
		}
	}
	isRefused("all that")
	if got := owner.dropProofs(s.url).fetch("GET /get"); got != `200 "confidential"` {
		t.Errorf("the owner gets %s", got)
	}
}

func TestBrowserWithoutBindingNoticesNothing(t *testing.T) {
	s := startBoundSite(t)
	b := s.signIn(withoutBinding)
	b.dropProofs(s.url).open(s.url + "/aal2").sees("Prove aal2").click("button").sees("alice")
	b.open(s.linkFromElsewhere("/aal2")).click("a").sees("alice")
	s.wantOnePasswordPage("without the feature")
	if signatures, _ := s.overheard(); len(signatures) > 0 || s.onlySession().DeviceBound() {
		t.Error("the session was bound")
	}
}

func TestBrowserSeesTheExampleMarkBoundSessions(t *testing.T) {
	borrowed := httptest.NewTLSServer(nil) // for its certificate
	borrowed.Close()
	key, err := x509.MarshalPKCS8PrivateKey(borrowed.TLS.Certificates[0].PrivateKey)
	must(t, err)
	write := func(kind string, der []byte) string { // as Notepad would
		path, text := filepath.Join(t.TempDir(), "pem"), string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
		must(t, os.WriteFile(path, []byte("\uFEFF"+strings.ReplaceAll(text, "\n", "\r\n")), 0o600))
		return path
	}
	site, _ := startExample(t, "-tls-cert", write("CERTIFICATE", borrowed.Certificate().Raw), "-tls-key", write("PRIVATE KEY", key))

	newDeviceBrowser(t, borrowed.Certificate(), withoutBinding).open(site + "/account").signIn().sees("Your account")
	b := newDeviceBrowser(t, borrowed.Certificate(), withQuota)
	b.open(site + "/account").signIn().sees("Your account")
	b.hasRegistered(1)
	page := b.dropProofs(site).open(site + "/settings/sessions").sees("This one").inspect("bound-sessions").text()
	if strings.Count(page, "aal1") != 2 || strings.Count(page, "Bound to its device") != 1 {
		t.Errorf("the page shows: %s", page)
	}
	b.click("#logout").sees("You have logged out")
}

func TestTheLargestRSAKeyFitsTheLimits(t *testing.T) {
	t.Parallel()
	a := testapp.New(t, middleware.Config{DeviceBindingPath: testapp.DevicePath}).WithDevices()
	device := testapp.NewRSADevice(t, 4096)
	u := a.BoundUser("alice", device)
	a.Do("GET /active", a.Refresh(device).Want(200).Keep(u.Auth)).Want(200)
}
