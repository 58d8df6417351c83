package e2e

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/pquerna/otp/totp"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
)

var screenshots = flag.String("screenshots", "", "save a picture of each page in this directory")

const (
	demoEmail    = "demo@example.org"
	demoPassword = "correct horse battery staple"

	somePublicKey = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
)

// startExample runs the example as its own process, and checks that it stops cleanly.
func startExample(t *testing.T, args ...string) (url string, codes []string) {
	binary := filepath.Join(t.TempDir(), "example")
	build := exec.Command("go", "build", "-o", binary, "./example")
	build.Dir, build.Stderr = "../..", t.Output()
	must(t, build.Run())
	cmd := exec.Command(binary, append(args, "-addr", "127.0.0.1:0")...)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		must(t, cmd.Process.Signal(os.Interrupt))
		must(t, cmd.Wait())
	})
	for lines := bufio.NewScanner(out); codes == nil && lines.Scan(); {
		if rest, ok := strings.CutPrefix(lines.Text(), "Listening on "); ok {
			url = rest
		} else if rest, ok := strings.CutPrefix(lines.Text(), "Recovery codes: "); ok {
			codes = strings.Fields(rest)
		}
	}
	return url, codes
}

// browser is a Chromium process with a profile of its own.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func browserLimit() time.Duration {
	if *realTime {
		return time.Hour
	}
	return 3 * time.Minute
}

func newBrowser(t *testing.T, more ...chromedp.ExecAllocatorOption) *browser {
	opts := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(testkit.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.WSURLReadTimeout(time.Minute))
	if os.Geteuid() == 0 {
		opts = append(opts, chromedp.NoSandbox)
	}
	ctx, giveUp := context.WithTimeout(context.Background(), browserLimit())
	t.Cleanup(giveUp)
	ctx, stop := chromedp.NewExecAllocator(ctx, append(opts, more...)...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &browser{t, ctx}
	b.do(chromedp.EmulateViewport(720, 560))
	return b
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) *browser {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, actions...))
	return b
}

// eval returns "" while a navigation is under way.
func (b *browser) eval(expression string) string {
	value, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string](expression))
	return value
}

func (b *browser) text() string {
	return b.eval(`document.readyState == "complete" ? document.body.innerText : ""`)
}

func (b *browser) open(url string) *browser { return b.do(chromedp.Navigate(url)) }

func (b *browser) click(selector string) *browser {
	b.t.Helper()
	return b.do(chromedp.Click(chromedp.CSS(selector)))
}

// fill types into a field. A final "\r" presses Enter.
func (b *browser) fill(id, text string) *browser {
	b.t.Helper()
	return b.do(chromedp.SendKeys(chromedp.CSS("#"+id), text))
}

func (b *browser) sees(text string) *browser {
	b.t.Helper()
	var shown string
	defer func() {
		if !strings.Contains(shown, text) {
			b.t.Logf("%s shows: %.500s", b.eval("location.href"), shown)
		}
	}()
	eventually(b.t, "the page shows "+text, func() bool {
		shown = b.text()
		return strings.Contains(shown, text)
	})
	return b
}

func (b *browser) signIn() *browser {
	b.t.Helper()
	return b.sees("No account yet?").fill("identifier", demoEmail).fill("password", demoPassword+"\r")
}

// inspect checks the page's labels, its assets and its fit on a phone.
func (b *browser) inspect(name string) *browser {
	b.t.Helper()
	for _, width := range []int64{320, 720} {
		b.do(chromedp.EmulateViewport(width, 480))
		if faults := b.eval(`[
			[document.documentElement, ...document.querySelectorAll("main, main p, main li")].some(e => e.scrollWidth > e.clientWidth) && "it is too wide",
			[...document.querySelectorAll("input:not([type=hidden],[hidden])")].some(i => !i.labels.length || !(i.autocomplete || ["checkbox", "file"].includes(i.type))) && "a field lacks a label or autocomplete",
			performance.getEntriesByType("resource").some(r => !r.name.startsWith(origin)) && "it loads from elsewhere",
			!document.styleSheets[0].cssRules.length && "it has no style",
		].filter(Boolean).join() || "none"`); faults != "none" {
			b.t.Errorf("%s at %d px: %s", name, width, faults)
		}
		b.picture(fmt.Sprintf("%s-%d", name, width))
	}
	return b
}

// picture saves a screenshot, if the flag asks for them.
func (b *browser) picture(name string) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}

	picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	must(b.t, err)
	must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture, 0o644))
}

func TestBrowserSudoMode(t *testing.T) {
	t.Run("memory", func(t *testing.T) { stepUpAndSudo(t) })
	t.Run("Redis", func(t *testing.T) { stepUpAndSudo(t, "-redis", "redis://"+redistest.Start(t).Addr) })
}

func stepUpAndSudo(t *testing.T, flags ...string) {
	b := newBrowser(t)
	site, codes := startExample(t, append(flags, "-privileged-max-age", "4s")...)
	b.open(site+"/billing?tab=2").signIn().sees("Second factor").fill("lookup_secret", codes[0]+"\r").sees("Invoices go to")
	if at := b.eval("location.href"); at != site+"/billing?tab=2" {
		t.Errorf("landed on %s", at)
	}
	b.open(site + "/account").sees("aal2").sees("off") // the countdown runs out by itself
	b.open(site+"/settings/password?from=here").sees("Second factor").fill("lookup_secret", codes[1]+"\r").sees("New password")

	time.Sleep(4 * time.Second)
	b.fill("password", "posted too late\r").sees("was not saved").fill("lookup_secret", codes[2]+"\r").sees("New password").sees("was not saved")
	if at := b.eval("location.href"); at != site+"/settings/password?from=here" {
		t.Errorf("landed on %s", at)
	}
	b.fill("password", "posted in time\r").sees("Your password has been changed")
}

func TestBrowserSessions(t *testing.T) {
	first, second := newBrowser(t), newBrowser(t)
	site, codes := startExample(t, "-redis", "redis://"+redistest.Start(t).Addr)
	first.open(site).inspect("home").open(site + "/account").inspect("login").signIn().sees("Your account")
	second.open(site + "/settings/sessions").signIn().sees("This one").inspect("sessions").click(".revoke").sees("Second factor")
	second.fill("lookup_secret", codes[1]+"\r").sees("This one").click(".revoke").sees("The session has ended")
	first.sees("No account yet?") // nobody touched this browser

	first.signIn().sees("Your account").open(site+"/billing").fill("lookup_secret", codes[0]+"\r").sees("Invoices").inspect("billing")
	first.open(site + "/settings/password").inspect("password").open(site + "/account").sees("14:").inspect("account")

	// 127.0.0.1 on another port is the same site, so the cookie goes along. localhost is another.
	attacker := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `<!doctype html><form method="post" action="%s%s"><input name="password" value="attacker's choice"><button>Win</button>`, site, r.URL.Path)
	}))
	defer attacker.Close()
	elsewhere := strings.Replace(attacker.URL, "127.0.0.1", "localhost", 1)
	first.open(attacker.URL + "/settings/password").click("button").sees("came from another site")
	first.open(elsewhere + "/settings/password").click("button").sees("Three doors") // sent without the cookie, so turned away
	first.open(elsewhere + "/logout").click("button").sees("came from another site")
	first.open(elsewhere + "/self-service/login/browser").click("button").sees("came from another site")

	first.open(site + "/billing").sees(demoEmail).open(site + "/account").sees(demoEmail).click("#logout").sees("Register")
	for range 2 {
		first.eval(`document.body.innerText = ""; history.back(); ""`)
		if text := first.sees("No account yet?").text(); strings.Contains(text, demoEmail) {
			t.Errorf("Back shows %q", text)
		}
	}
	first.open(site + "/account").signIn().sees("Your account") // the password is unchanged
}

func TestBrowserEnrolment(t *testing.T) {
	b := newBrowser(t)
	site, _ := startExample(t)
	const email = "someone.with.a.rather.long.address@example.org"
	b.open(site+"/register").inspect("register").fill("identifier", email).fill("password", demoPassword+"\r").sees("none yet")
	b.open(site + "/billing").sees("has none yet").inspect("no-factor").click("nav a").sees("Scan this").inspect("enrol")
	if b.eval(`String(document.querySelector(".qr").naturalWidth)`) == "0" {
		t.Error("the QR code did not load")
	}
	code, err := totp.GenerateCode(b.eval(`document.getElementById("secret").innerText`), time.Now())
	must(t, err)
	b.fill("totp_code", code+"\r").sees("Your recovery codes").inspect("codes").click("#continue").sees("Invoices go to")
	b.open(site + "/settings/factors").sees("An app is set up").inspect("factors")
	b.open(site+"/self-service/login/browser?refresh=true&aal=aal2").fill("totp_code", code+"\r").sees("has been used").inspect("second-factor")

	b.open(site + "/settings/factors").click("#ask-to-remove").sees("Remove your second factors?").inspect("remove")
	b.click("#remove").sees("have been removed").fill("identifier", email).fill("password", demoPassword+"\r").sees("aal1")
}
