package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func TestBrowserDraftsSurviveThePrompt(t *testing.T) {
	b, redisURL := newBrowser(t), "redis://"+redistest.Start(t).Addr
	var instances [2]string
	var codes []string
	for i := range instances {
		instances[i], codes = startExample(t, "-redis", redisURL)
	}
	var saves atomic.Int32
	var copied atomic.Pointer[http.Cookie]
	site := alternate(t, instances, func(r *http.Request) {
		if r.URL.Path == "/settings/key" {
			saves.Add(1)
			c, _ := r.Cookie("ory_kratos_session")
			copied.Store(c)
		}
	})
	wantForm := func(tab *browser, want string) {
		t.Helper()
		if got := tab.sees("Save key").eval(`[...document.querySelectorAll("main input:not([type=hidden]), textarea")].map(e => e.value).join("|")`); got != want {
			t.Errorf("the form holds %q, want %q", got, want)
		}
	}
	file := filepath.Join(t.TempDir(), "id.pub")
	must(t, os.WriteFile(file, []byte(somePublicKey+" from-a-file"), 0o600))
	const first, second = "/settings/key?tab=1", "/settings/key?tab=2"

	// The account has a second factor and the session has not, so each post is refused.
	b.open(site+first).signIn().sees("Save key").inspect("key").fill("title", `"><b>名前`).fill("key", somePublicKey+" one\r")
	b.do(chromedp.SetUploadFiles(chromedp.CSS("#key_file"), []string{file})).doubleClick("main button").sees("Second factor").sees("The file that you chose was not kept")
	other := b.newTab().open(site+second).fill("title", "laptop").fill("key", somePublicKey+" two").click("main button").sees("Second factor")

	thief, cookie := testapp.Remote(t, site), "Cookie: "+copied.Load().String()
	page := thief.Do("GET "+first, cookie, testapp.Navigation).Want(200, "Save key")
	if strings.Contains(page.Body, "ssh-ed25519") {
		t.Error("a copied cookie reads the draft")
	}
	userToken := regexp.MustCompile(`name="sg_user" value="(.+?)"`).FindStringSubmatch(page.Body)[1]
	thief.Do("POST "+first+" title=planted&sg_user="+userToken, cookie, testapp.Form, testapp.Navigation, "Referer: "+site+first).Want(303)
	sent := saves.Load()

	wantForm(b.front().fill("lookup_secret", codes[0]+"\r").sees("Here is what you typed").inspect("draft"), "\"><b>名前|"+somePublicKey+" one|")
	wantForm(other.front().fill("lookup_secret", codes[1]+"\r"), "laptop|"+somePublicKey+" two|")
	wantForm(other.open(site+second), "||") // once, and nothing was saved
	if saves.Load() != sent {
		t.Error("a form was sent again")
	}
	b.front().do(chromedp.SetUploadFiles(chromedp.CSS("#key_file"), []string{file})).click("main button").sees("has been saved")
	wantForm(b.open(site+first), "\"><b>名前|"+somePublicKey+" from-a-file|")
}
