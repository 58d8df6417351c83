package e2e

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func startProxy(t *testing.T, addr, config string, cmd *exec.Cmd) {
	cmd.Dir, cmd.Stderr = t.TempDir(), t.Output()
	cmd.Env = []string{"HOME=" + cmd.Dir}
	must(t, os.WriteFile(filepath.Join(cmd.Dir, "conf"), []byte(config), 0o600))
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	testkit.AwaitListener(t, addr)
}

func startNginx(t *testing.T, addr, recipe string) {
	config := "daemon off; master_process off; pid pid; events {} http { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += kind + "_temp_path " + kind + ";\n"
	}
	startProxy(t, addr, config+recipe+"}", exec.Command(testkit.Program(t, "nginx"), "-p", ".", "-c", "conf", "-e", "stderr"))
}

func startCaddy(t *testing.T, addr, recipe string) {
	startProxy(t, addr, "{\nadmin off\nauto_https off\n}\n"+recipe, exec.Command(testkit.Program(t, "caddy"), "run", "--config", "conf", "--adapter", "caddyfile"))
}

// upstream answers with what it was sent.
func upstream(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "" {
		echoSocket(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Cache-Control", "public")
	fmt.Fprintf(w, "%s %s %s user=%s. %v", r.Method, r.RequestURI, body, strings.Join(r.Header.Values("X-Kratos-Authenticated-Identity-Id"), ","), r.Header)
}

func TestProxies(t *testing.T) {
	t.Parallel()
	for language, start := range map[string]func(*testing.T, string, string){"caddyfile": startCaddy, "nginx": startNginx} {
		t.Run(language, func(t *testing.T) {
			st := &testapp.Spy{Store: memstore.New()}
			a := testapp.New(t, middleware.Config{Store: st, DeviceBindingPath: testapp.DevicePath}).WithDevices()
			a.Mux.Handle("/self-service/", http.StripPrefix("/self-service", a.Mux))
			_, key, err := ed25519.GenerateKey(nil)
			must(t, err)
			opts, mux := forwardauth.Options{Nginx: language == "nginx", AllowPreflight: true, Signer: newSigner(t, key)}, http.NewServeMux()
			mux.Handle("/gate/active", forwardauth.New(a.Manager, middleware.Policy{}, opts))
			mux.Handle("/gate/aal2", forwardauth.New(a.Manager, middleware.Policy{AAL: store.AAL2}, opts))
			gates, service := httptest.NewServer(mux), httptest.NewServer(http.HandlerFunc(upstream))
			defer gates.Close()
			defer service.Close()

			addr, host := "127.0.0.1:"+testkit.FreePort(t), func(url string) string { return strings.TrimPrefix(url, "http://") }
			recipe := regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(testkit.ReadFile(t, "docs/proxies.md"))[1]
			start(t, addr, strings.NewReplacer("127.0.0.1:8000", addr, "127.0.0.1:8080", host(a.URL), "127.0.0.1:8081", host(gates.URL), "127.0.0.1:9000", host(service.URL)).Replace(recipe))
			proxy := testapp.Remote(t, "http://"+addr)

			u := signInThrough(t, proxy)
			theUpstreamGetsOnlyWhatItShould(t, proxy, u, a.TokenUser("alice"))
			socketsPassThrough(t, proxy, u)
			aBoundSessionNeedsItsProof(t, proxy)

			time.Sleep(time.Second) // a cookie has whole seconds
			_, err = a.Extend(t.Context(), u.ID)
			must(t, err)
			res := proxy.Do("GET /", u.Auth, testapp.Navigation).Want(200, "user=alice.")
			if renewed := res.Keep(u.Auth); renewed == u.Auth || !slices.Contains(res.Header.Values("Cache-Control"), "no-store") {
				t.Errorf("the re-issued cookie was dropped, or may be cached: %v", res.Header)
			}
			proxy.Do("GET /", res.Keep(u.Auth), testapp.Navigation).Want(200).WantHeader("Set-Cookie", "").WantHeader("Cache-Control", "public")

			st.Down.Store(true)
			proxy.Do("GET /", u.Auth, testapp.Navigation).Want(503).WantHeader("Set-Cookie", "")
			gates.Close()
			if res := proxy.Do("GET /", u.Auth); res.Status < 500 {
				t.Errorf("without the gates: status %d", res.Status)
			}
		})
	}
}

func signInThrough(t *testing.T, proxy *testapp.App) (u testapp.User) {
	page := "/billing/a%2Fb?aal=high&x=%26+y&long=" + strings.Repeat("%2C", 1000)
	u.Auth = "X: y"
	for _, step := range []struct {
		ask  store.AAL
		call string
	}{{store.AAL1, "login?id=alice"}, {store.AAL2, "reauth?id=alice&method=totp"}} {
		_, query, _ := strings.Cut(proxy.Do("GET "+page, u.Auth, testapp.Navigation).Want(303).Header.Get("Location"), "?")
		if intent := testapp.Decode[middleware.Intent](proxy.Do("GET /self-service/intent?"+query, u.Auth)); intent.Ask != step.ask || intent.ReturnTo != proxy.URL+page {
			t.Errorf("the login page is asked for %s, and to return to %.100s", intent.Ask, intent.ReturnTo)
		}
		u = proxy.Do("POST /self-service/"+step.call, u.Auth, "Origin: "+proxy.URL).User()
	}
	proxy.Do("GET "+page, u.Auth, testapp.Navigation).Want(200, "GET "+page+"  user=alice.", "X-Session-Jwt:[ey")
	return u
}

func theUpstreamGetsOnlyWhatItShould(t *testing.T, proxy *testapp.App, u, client testapp.User) {
	forged := []string{"X-Kratos-Authenticated-Identity-Id: mallory", "X_Kratos_Authenticated_Identity_Id: mallory", "X-Session-Jwt: mallory"}
	pair := strings.TrimPrefix(u.Auth, "Cookie: ")
	proxy.Do("GET /", forged...).Want(401)
	proxy.Do("GET /billing/", client.Auth).Want(403)
	for _, res := range []testapp.Response{
		proxy.Do("POST /form a body", append(forged, "Cookie: a=1; "+pair+"; b=2", "Origin: "+proxy.URL)...).Want(200, "POST /form a body user=alice.", "a=1", "b=2"),
		proxy.Do("GET /", append(forged, u.Auth+"; "+pair)...).Want(200, "user=alice."),
		proxy.Do("GET /", append(forged, client.Auth)...).Want(200, "user=alice."),
		proxy.Do("GET /", append(forged, "Authorization: Bearer "+client.Token)...).Want(200, "user=alice."),
		proxy.Do("OPTIONS /", append(forged, "Origin: https://spa.example", "Access-Control-Request-Method: PUT")...).Want(200, "user=."),
	} {
		for _, secret := range []string{"mallory", "ory_st_", "ory_kratos_session"} {
			if strings.Contains(res.Body, secret) {
				t.Errorf("the upstream got %s: %s", secret, res.Body)
			}
		}
	}
	proxy.Do("POST /form", u.Auth, "Origin: https://evil.example", "X-Forwarded-Method: GET", "X-Forwarded-Host: evil.example").Want(403)
}

func aBoundSessionNeedsItsProof(t *testing.T, proxy *testapp.App) {
	device, login := testapp.NewDevice(t), proxy.Do("POST /self-service/login?id=bob")
	device.Identifier = testapp.Decode[testapp.Instructions](proxy.Register(device.Accept(login.Header)).Want(200)).Identifier
	withoutProof, _, _ := strings.Cut(login.Keep(""), ";")
	proxy.Do("GET /", withoutProof, testapp.Navigation).Want(303)
	proxy.Do("GET /", withoutProof, testapp.Navigation, "Secure-Session-Skipped: unreachable").Want(503)
	proxy.Do("GET /", proxy.Refresh(device).Want(200).Keep(withoutProof), testapp.Navigation).Want(200, "user=bob.")
}

func socketsPassThrough(t *testing.T, proxy *testapp.App, u testapp.User) {
	dial := func(origin string) (*websocket.Conn, *http.Response, error) {
		header := http.Header{"Cookie": {strings.TrimPrefix(u.Auth, "Cookie: ")}, "Origin": {origin}}
		return websocket.Dial(t.Context(), proxy.URL+"/socket", &websocket.DialOptions{HTTPHeader: header})
	}
	if _, res, err := dial("https://evil.example"); err == nil || res.StatusCode != 403 {
		t.Errorf("another site's socket: %v", err)
	}
	conn, _, err := dial(proxy.URL)
	must(t, err)
	must(t, conn.Write(t.Context(), websocket.MessageText, []byte("hello")))
	_, _, err = conn.Read(t.Context())
	must(t, errors.Join(err, conn.CloseNow()))
}
