package e2e

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// boundSite is two instances on one Redis, behind an HTTPS balancer that alternates between them.
type boundSite struct {
	t         *testing.T
	url       string
	cert      *x509.Certificate
	redis     *redistest.Server
	instances [2]atomic.Pointer[testapp.Instance]

	passwordPages, turn, refreshes atomic.Int32
	lastRefusal                    atomic.Pointer[middleware.Event]
	mu                             sync.Mutex
	signatures                     []string // each proof that a browser has sent, once
	identifier                     string   // of the latest refresh
}

func startBoundSite(t *testing.T) *boundSite {
	s := &boundSite{t: t, redis: redistest.Start(t)}
	s.deploy(middleware.Config{DeviceBindingPath: testapp.DevicePath})
	quiet := log.New(io.Discard, "", 0)
	balancer := httptest.NewUnstartedServer(&httputil.ReverseProxy{ErrorLog: quiet, Rewrite: func(r *httputil.ProxyRequest) {
		target, _ := url.Parse(s.instances[s.turn.Add(1)%2].Load().URL)
		r.SetURL(target)
		r.Out.Host = r.In.Host
		s.note(r.In.Header)
	}})
	balancer.EnableHTTP2, balancer.Config.ErrorLog = true, quiet
	balancer.StartTLS()
	t.Cleanup(balancer.Close)
	s.url, s.cert = onLocalhost(balancer.URL), balancer.Certificate()
	return s
}

func (s *boundSite) note(h http.Header) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if proof := h.Get("Secure-Session-Response"); proof != "" && !slices.Contains(s.signatures, proof) {
		s.signatures = append(s.signatures, proof)
	}
	if identifier := h.Get("Sec-Secure-Session-Id"); identifier != "" {
		s.identifier = identifier
		s.refreshes.Add(1)
	}
}

func (s *boundSite) overheard() (signatures []string, identifier string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.signatures), s.identifier
}

// deploy replaces both instances.
func (s *boundSite) deploy(cfg middleware.Config) {
	cfg.LoginURL, cfg.DefaultReturnTo = "/signin", "/active"
	cfg.OnEvent = func(_ context.Context, e middleware.Event) {
		if e.Kind == middleware.EventRefusal {
			s.lastRefusal.Store(&e)
		}
	}
	for i := range s.instances {
		a := testapp.OnRedis(s.t, redistest.Client(s.t, s.redis.Addr), redisstore.Options{Timeout: outageTimeout}, cfg)
		a.WithDevices().WithValues().Mux.Handle("/signin", s.loginPage(a.Manager))
		a.Mux.HandleFunc("/callback", func(w http.ResponseWriter, r *http.Request) {
			if _, err := a.Login(w, r, alice, store.Method{Name: "oidc"}); err != nil {
				s.t.Error(err)
			}
			http.Redirect(w, r, "/active", http.StatusSeeOther)
		})
		a.Mux.HandleFunc("/clear", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Clear-Site-Data", `"storage"`) })
		s.instances[i].Store(a)
	}
}

var alice = store.Identity{ID: "alice"}

// loginPage takes a click for a password or a code.
func (s *boundSite) loginPage(m *middleware.Manager) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		intent, err := m.LoginIntent(r)
		switch {
		case err != nil || intent.Ask == store.AAL0:
		case r.Method == http.MethodGet:
			if intent.Ask == store.AAL1 {
				s.passwordPages.Add(1)
			}
			fmt.Fprintf(w, `<!doctype html><form method="post"><button>Prove %s</button></form>`, intent.Ask)
			return
		case intent.Session == nil:
			_, err = m.Login(w, r, alice, store.Method{Name: "password"})
		default:
			_, err = m.Reauthenticate(w, r, alice.ID, store.Method{Name: "totp"})
		}
		if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
			refusal.ServeHTTP(w, r)
			return
		}
		http.Redirect(w, r, intent.ReturnTo, http.StatusSeeOther)
	}
}

// linkFromElsewhere returns a page on another site that links to a path on this one.
func (s *boundSite) linkFromElsewhere(path string) string {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><a href="%s%s">Go</a>`, s.url, path)
	}))
	s.t.Cleanup(other.Close)
	return other.URL
}

// onlySession returns alice's, of which there must be one.
func (s *boundSite) onlySession() *store.Session {
	s.t.Helper()
	sessions, err := s.instances[0].Load().Sessions(s.t.Context(), alice.ID)
	if err != nil || len(sessions) != 1 {
		s.t.Fatalf("%d sessions: %v", len(sessions), err)
	}
	return sessions[0]
}

// What a Chromium knows of device binding.
const (
	withoutBinding = ""
	withQuota      = "DeviceBoundSessions,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"
	withoutQuota   = "DeviceBoundSessions:RefreshQuota/false,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"
)

// deviceBrowser trusts one certificate, and counts the keys that it has registered.
type deviceBrowser struct {
	*browser
	registrations, droppedKeys atomic.Int32
}

func newDeviceBrowser(t *testing.T, cert *x509.Certificate, features string) *deviceBrowser {
	spki := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	flags := []chromedp.ExecAllocatorOption{
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(spki[:])), chromedp.Flag("enable-features", features),
	}
	if features == withoutBinding {
		flags = append(flags, chromedp.Flag("disable-features", "DeviceBoundSessions"))
	}
	b := &deviceBrowser{browser: newBrowser(t, flags...)}
	must(t, chromedp.Listen(b.ctx, func(event any) {
		if e, ok := event.(*network.EventDeviceBoundSessionEventOccurred); ok && e.CreationEventDetails != nil && e.Succeeded {
			b.registrations.Add(1)
		} else if ok && e.TerminationEventDetails != nil {
			b.droppedKeys.Add(1)
		}
	}))
	_, err := chromedp.Call(b.ctx, network.EnableDeviceBoundSessions, network.EnableDeviceBoundSessionsParams{Enable: true})
	must(t, err)
	return b
}

func (b *deviceBrowser) hasRegistered(n int32) {
	b.t.Helper()
	eventually(b.t, "the browser has registered its key", func() bool { return b.registrations.Load() == n })
}

func (b *deviceBrowser) cookies(site string) []*network.Cookie {
	held, err := chromedp.Call(b.ctx, network.GetCookies, network.GetCookiesParams{URLs: []string{site}})
	must(b.t, err)
	return held.Cookies
}

const proofPrefix = "__Host-sg-proof-"

func isProof(c *network.Cookie) bool { return strings.HasPrefix(c.Name, proofPrefix) }

// dropProofs does what the passing of ten minutes would.
func (b *deviceBrowser) dropProofs(site string) *deviceBrowser { return b.drop(site, proofPrefix) }

// drop deletes the cookies whose names begin with prefix.
func (b *deviceBrowser) drop(site, prefix string) *deviceBrowser {
	for _, c := range b.cookies(site) {
		if strings.HasPrefix(c.Name, prefix) {
			_, err := chromedp.Call(b.ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: c.Name, URL: site})
			must(b.t, err)
		}
	}
	return b
}

// plant sets a cookie that never expires in the browser, as a thief would.
func (b *deviceBrowser) plant(site, name, value string) {
	_, err := chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{Name: name, Value: value, URL: site, Path: "/", Secure: new(true)})
	must(b.t, err)
}

// fetch has the page make requests such as "GET /active" at once, and returns each status and body.
func (b *deviceBrowser) fetch(requests ...string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](fmt.Sprintf(`Promise.all(%q.split("|").map(async (request) => {
		const [method, path, body] = request.split(" "), response = await fetch(path, {method, body});
		return response.status + " " + (await response.text()).trim();
	})).then(all => all.join("|"))`, strings.Join(requests, "|")), chromedp.EvalAwaitPromise))
	must(b.t, err)
	return result
}
