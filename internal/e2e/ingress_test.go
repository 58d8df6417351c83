package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
)

// ingressModel is an nginx server that treats headers as ingress-nginx 1.15 does for an Ingress with
// auth-url. A name in angle brackets stands for what the controller takes from the recipe.
//
// The gate gets all of the client's headers, except for those that the location /_auth sets.
const ingressModel = `
map $http_upgrade $upgrading { ~. upgrade; }

server {
    listen <address>;
    client_max_body_size 3m;
    proxy_http_version 1.1;
    proxy_buffer_size <proxy-buffer-size>;
    proxy_buffers 4 <proxy-buffer-size>;
    <server-snippet>

    location = /_auth {
        internal;
        proxy_pass_request_body off;
        proxy_set_header Content-Length "";
        proxy_set_header Host gate.internal;
        proxy_set_header X-Forwarded-For $remote_addr;
        proxy_set_header X-Forwarded-Proto "";
        proxy_set_header X-Original-Method $request_method;
        proxy_set_header X-Original-URL $scheme://$http_host$request_uri;
        proxy_set_header X-Real-Ip $remote_addr;
        <auth-proxy-set-headers>
        proxy_pass <auth-url>;
    }
    location / {
        auth_request /_auth;
        auth_request_set $gate_cookie $upstream_http_set_cookie;
        add_header Set-Cookie $gate_cookie <auth-always-set-cookie>;
        <auth-response-headers>
        proxy_set_header Connection $upgrading;
        proxy_set_header Host $http_host;
        proxy_set_header Upgrade $http_upgrade;
        proxy_set_header X-Forwarded-For $remote_addr;
        proxy_set_header X-Forwarded-Host $http_host;
        proxy_set_header X-Forwarded-Proto $scheme;
        proxy_set_header X-Real-Ip $remote_addr;
        <configuration-snippet>
        proxy_pass <upstream>;
    }
    location /self-service/ {
        proxy_set_header Host $http_host;
        proxy_set_header X-Real-Ip $remote_addr;
        proxy_pass <login>;
    }
}
`

// ingressServices stands in for the cluster. It gives the addresses of the services, in the form
// of two more keys of the recipe.
const ingressServices = `
login: http://127.0.0.1:8080
upstream: http://127.0.0.1:9000
`

// startIngress runs the recipe for ingress-nginx on plain nginx.
func startIngress(t *testing.T, addr, recipe string) {
	// The docs say to add the port if it is not the default.
	_, port, _ := net.SplitHostPort(addr)
	recipe = strings.Replace(recipe, "X-Forwarded-Host: $host", "X-Forwarded-Host: $host:"+port, 1)

	startNginx(t, addr, renderIngress(t, addr, recipe))
}

// renderIngress fills in ingressModel.
func renderIngress(t *testing.T, addr, recipe string) string {
	var toGate strings.Builder
	for _, header := range regexp.MustCompile(`(?m)^  (X-[\w-]+): (.*)$`).FindAllStringSubmatch(recipe, -1) {
		fmt.Fprintf(&toGate, "proxy_set_header %s %q;\n", header[1], header[2])
	}

	var toUpstream strings.Builder
	for i, name := range strings.Split(yamlValue(t, recipe, "auth-response-headers"), ",") {
		variable := strings.ReplaceAll(strings.ToLower(name), "-", "_")
		fmt.Fprintf(&toUpstream, "auth_request_set $answer%d $upstream_http_%s;\n", i, variable)
		fmt.Fprintf(&toUpstream, "proxy_set_header %s $answer%d;\n", name, i)
	}

	always := ""
	if yamlValue(t, recipe, "auth-always-set-cookie") == `"true"` {
		always = "always"
	}

	replacements := []string{
		"<address>", addr,
		"<auth-proxy-set-headers>", toGate.String(),
		"<auth-response-headers>", toUpstream.String(),
		"<auth-always-set-cookie>", always,
	}
	for _, key := range []string{"auth-url", "proxy-buffer-size", "server-snippet", "configuration-snippet", "login", "upstream"} {
		replacements = append(replacements, "<"+key+">", yamlValue(t, recipe, key))
	}
	return strings.NewReplacer(replacements...).Replace(ingressModel)
}

// yamlValue returns the value of a key or an annotation, which is one line or a block after "|".
func yamlValue(t *testing.T, recipe, key string) string {
	pattern := `(?m)^(?: +nginx\.ingress\.kubernetes\.io/)?` + key + `: (?:\|\n((?: {6}.*\n)+)|(.*))`
	match := regexp.MustCompile(pattern).FindStringSubmatch(recipe)
	if match == nil {
		t.Fatalf("the recipe has no %s", key)
	}
	return match[1] + match[2]
}

// ingressSite starts an ingress whose recipe lacks the given headers. It returns a function that
// sends a request line and headers as they are, for a user at aal1 who is no administrator.
func ingressSite(t *testing.T, omitted ...string) func(lines ...string) int {
	a := testapp.New(t, middleware.Config{})
	mux, gate := printedGate(a.Manager, forwardauth.Options{Nginx: true})
	mux.Handle("admin.example.org/", a.RequireActive(onlyAdmins(http.HandlerFunc(forwardauth.Pass))))

	gates := httptest.NewServer(gate)
	t.Cleanup(gates.Close)
	service := httptest.NewServer(http.HandlerFunc(upstream))
	t.Cleanup(service.Close)

	addr := "127.0.0.1:" + testkit.FreePort(t)
	recipe := recipeAt(t, "ingress-nginx", addr, a.URL, gates.URL, service.URL)
	for _, name := range omitted {
		recipe = strings.Replace(recipe, "  "+name+":", "#", 1)
	}

	// The upstream would refuse a malformed Host itself, and so hide a mistake of the gate.
	config := renderIngress(t, addr, recipe)
	startNginx(t, addr, strings.ReplaceAll(config, "proxy_set_header Host $http_host;", "proxy_set_header Host $host;"))

	auth := a.TokenUser("alice").Auth
	return func(lines ...string) int {
		conn, err := net.Dial("tcp", addr)
		must(t, err)
		defer conn.Close()

		lines[0] += " HTTP/1.1"
		fmt.Fprint(conn, strings.Join(append(lines, auth, "", ""), "\r\n"))

		res, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		defer res.Body.Close()
		return res.StatusCode
	}
}

func TestAClientCannotChooseItsPolicyBehindIngressNginx(t *testing.T) {
	t.Parallel()
	const app, admin = "Host: app.example.org", "Host: admin.example.org"

	for _, c := range []struct {
		name     string
		omitted  []string
		requests map[int][][]string // by the status that they must get
	}{
		{
			name: "as printed",
			requests: map[int][][]string{
				200: {
					{"GET /a%2Fb?c", app},
					{"GET /", "Host: App.Example.org.:80"},
					{"GET /", app, "X-Original-URL: http://other.example/b", "X-Original-Method: PUT"},
				},
				403: {
					{"GET /", admin, "X-Forwarded-Host: app.example.org"},
					{"GET /", "Host: ADMIN.example.org.:1"},
					{"GET /billing/", app, "X-Forwarded-Uri: /public/"},
				},
				400: {
					// nginx chooses the server by the host in the request line.
					{"GET http://admin.example.org/", app},
					{"GET /", "Host: admin.example.org:1@app.example.org"},
				},
			},
		},
		{
			name:    "without X-Forwarded-Host",
			omitted: []string{"X-Forwarded-Host"},
			requests: map[int][][]string{
				400: {
					{"GET /", admin},
					{"GET /", admin, "X-Forwarded-Host: app.example.org"},
					{"GET /", "Host: admin.example.org:1@app.example.org", "X-Forwarded-Host: app.example.org"},
				},
			},
		},
		{
			name:    "without X-Forwarded-Uri and X-Forwarded-Method",
			omitted: []string{"X-Forwarded-Uri", "X-Forwarded-Method"},
			requests: map[int][][]string{
				400: {
					{"GET /billing/", app, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/"},
					{"DELETE /public/", app, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/"},
					{"GET /billing/", app + ":80?", "X-Forwarded-Method: GET", "X-Forwarded-Uri: /?/billing/"},
					{"GET /billing/", app + ":80/public", "X-Forwarded-Method: GET", "X-Forwarded-Uri: /public/billing/"},
				},
			},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			send := ingressSite(t, c.omitted...)

			for want, requests := range c.requests {
				for _, lines := range requests {
					if got := send(lines...); got != want {
						t.Errorf("%q: status %d, want %d", lines, got, want)
					}
				}
			}
		})
	}
}
