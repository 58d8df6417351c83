package e2e

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

// doubleClick clicks twice, 80 ms apart, as a mouse does.
func (b *browser) doubleClick(selector string) *browser {
	b.t.Helper()
	b.eval(fmt.Sprintf(`{ const e = document.querySelector(%q); e.click(); setTimeout(() => e.click(), 80); "" }`, selector))
	time.Sleep(600 * time.Millisecond) // or the next step could overtake the second click
	return b
}

// alternate returns the URL of a balancer that takes the instances in turn, and shows each POST to seen.
// It holds back the responses to those, so that a second click loses the first one's.
func alternate(t *testing.T, instances [2]string, seen func(*http.Request)) string {
	var turn atomic.Int32
	balancer := httptest.NewServer(&httputil.ReverseProxy{ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) {
		target, _ := url.Parse(instances[turn.Add(1)%2])
		r.SetURL(target)
		if r.Out.Host = r.In.Host; r.In.Method == http.MethodPost {
			seen(r.In)
		}
	}, ModifyResponse: func(res *http.Response) error {
		if res.Request.Method == http.MethodPost {
			time.Sleep(250 * time.Millisecond)
		}
		return nil
	}})
	t.Cleanup(balancer.Close)
	return balancer.URL
}

func TestBrowserDoubleClicks(t *testing.T) {
	b := newBrowser(t)
	redisURL := "redis://" + redistest.Start(t).Addr
	var instances [2]string
	for i := range instances {
		instances[i], _ = startExample(t, "-redis", redisURL)
	}
	var forms atomic.Int32
	var stolen atomic.Pointer[http.Cookie]
	site := alternate(t, instances, func(r *http.Request) { // notes the session cookie of each form, as a thief would
		forms.Add(1)
		c, _ := r.Cookie("ory_kratos_session")
		stolen.CompareAndSwap(nil, c)
	})
	thief := testapp.Remote(t, site)
	twice := func(selector, result string) {
		t.Helper()
		stolen.Store(nil)
		b.doubleClick(selector).sees(result)
		thief.Do("GET /billing", "Cookie: "+stolen.Load().String()).Want(401)
	}

	b.open(site+"/register").fill("identifier", "new@example.org").fill("password", demoPassword).doubleClick("main button").sees("none yet")
	b.open(site + "/settings/factors").sees("Scan this")
	secret := b.eval(`document.getElementById("secret").innerText`)
	code := func(ahead time.Duration) string {
		code, err := totp.GenerateCode(secret, time.Now().Add(ahead))
		must(t, err)
		return code
	}
	forms.Store(0)
	b.fill("totp_code", code(0))
	twice("main button", "Your recovery codes")
	lookupCodes := strings.Fields(b.eval(`document.querySelector(".codes").innerText`))

	const stepUp = "/self-service/login/browser?refresh=true&aal=aal2&return_to=/billing"
	b.open(site+stepUp).fill("totp_code", code(30*time.Second))
	twice("main button", "Invoices go to")
	for _, code := range lookupCodes {
		b.open(site+stepUp).fill("lookup_secret", code)
		twice("main .quiet", "Invoices go to")
	}
	if submitted := 2 + len(lookupCodes); int(forms.Load()) <= submitted {
		t.Errorf("%d forms made %d requests, so no response was lost", submitted, forms.Load())
	}
	b.open(site + "/account").sees("aal2").doubleClick("#logout").sees("You have logged out")
}
