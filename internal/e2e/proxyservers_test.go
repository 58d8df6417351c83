package e2e

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

// A printedProxy is a proxy for which docs/proxies.md has a recipe.
type printedProxy struct {
	// name is the heading of the recipe.
	name  string
	start func(t *testing.T, addr, recipe string)

	// gateClientHeader names the client to the gate, if X-Real-Ip does not.
	gateClientHeader string

	isNginx                 bool // the gate needs Options.Nginx
	alwaysForbidsCaching    bool // and not only when the response has a re-issued cookie
	refusesOtherUpgrades    bool // and does not just drop the Upgrade header
	keepsEmptyAuthorization bool // the header stays when the gate has removed its token
}

var printedProxies = []printedProxy{
	{name: "Caddy", start: startCaddy},
	{name: "nginx", start: startNginx, isNginx: true},
	{name: "Traefik", start: startTraefik, gateClientHeader: "X-Forwarded-For", alwaysForbidsCaching: true, keepsEmptyAuthorization: true},
	{name: "ingress-nginx", start: startIngress, isNginx: true, alwaysForbidsCaching: true, refusesOtherUpgrades: true},
}

// recipeAt returns the first block of code under a heading of docs/proxies.md, with the addresses
// of a test's servers in place of the printed ones.
func recipeAt(t *testing.T, heading, proxyAddr, loginURL, gateURL, upstreamURL string) string {
	block := regexp.MustCompile("(?s)\n### " + heading + "\n.*?```\\w+\n(.*?)```")
	recipe := block.FindStringSubmatch(testkit.ReadFile(t, "docs/proxies.md"))[1]
	if heading == "ingress-nginx" {
		recipe += ingressServices
	}

	return strings.NewReplacer(
		"127.0.0.1:8000", proxyAddr,
		"127.0.0.1:8080", strings.TrimPrefix(loginURL, "http://"),
		"http://gate.default.svc.cluster.local:8081", gateURL,
		"127.0.0.1:8081", strings.TrimPrefix(gateURL, "http://"),
		"127.0.0.1:9000", strings.TrimPrefix(upstreamURL, "http://"),
	).Replace(recipe)
}

// startProxy runs cmd in a directory of its own, with config in the given file.
func startProxy(t *testing.T, addr, file, config string, cmd *exec.Cmd) {
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"HOME=" + cmd.Dir}
	cmd.Stdout = t.Output()
	cmd.Stderr = cmd.Stdout
	must(t, os.WriteFile(filepath.Join(cmd.Dir, file), []byte(config), 0o600))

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

	cmd := exec.Command(testkit.Program(t, "nginx"), "-p", ".", "-c", "conf", "-e", "stderr")
	startProxy(t, addr, "conf", config+recipe+"}", cmd)
}

func startCaddy(t *testing.T, addr, recipe string) {
	const globalOptions = "{\nadmin off\nauto_https off\nlog {\nexclude http.log.error\n}\n}\n"

	cmd := exec.Command(testkit.Program(t, "caddy"), "run", "--config", "conf", "--adapter", "caddyfile")
	startProxy(t, addr, "conf", globalOptions+recipe, cmd)
}

func startTraefik(t *testing.T, addr, recipe string) {
	cmd := exec.Command(testkit.Program(t, "traefik"),
		"--entryPoints.web.address="+addr,
		"--providers.file.filename=conf.yaml",
		"--log.noColor=true",
		"--global.checkNewVersion=false",
		"--global.sendAnonymousUsage=false",
	)
	startProxy(t, addr, "conf.yaml", recipe, cmd)

	// Traefik listens before it has read the file, and answers 404 until then. Afterwards the gate
	// refuses this request.
	testkit.Eventually(t, "Traefik has its routes", func() bool {
		return sendFrom(t, "127.0.0.1", "GET", "http://"+addr+"/", "", http.Header{}) != http.StatusNotFound
	})
}
