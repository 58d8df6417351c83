package release

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func TestTheReadmesProgramGuardsItsThreeRoutes(t *testing.T) {
	t.Parallel()
	addr := "127.0.0.1:" + testkit.FreePort(t)
	out := bufio.NewScanner(startReadmesProgram(t, addr, startRedis(t)))
	password := printedAfter(t, out, "Password: ")
	code := printedAfter(t, out, "Recovery code: ")
	testkit.AwaitListener(t, addr)
	a := testapp.Remote(t, "http://"+addr)

	for _, path := range []string{"/", "/billing", "/settings"} {
		a.Do("GET " + path).Want(401)
	}

	login := a.Do("GET /", testapp.Navigation).Want(303).Header.Get("Location")
	a.Do("GET "+login).Want(200, "<form")

	sendPassword := "POST " + login + " method=password&identifier=you&password="
	a.Do(sendPassword+"guess", testapp.Form).Want(422, "<form")
	a.Do(sendPassword+password, testapp.Form, testapp.CrossSite).Want(403)
	browser := a.Do(sendPassword+password, testapp.Form).Want(303).Keep("")

	// A password that was just typed is enough for the first and the third route.
	a.Do("GET /", browser).Want(200, "Home")
	a.Do("GET /settings", browser).Want(200, "Settings")

	stepUp := a.Do("GET /billing", browser, testapp.Navigation).Want(303).Header.Get("Location")
	a.Do("GET "+stepUp, browser).Want(200, "Recovery code")

	sendCode := "POST " + stepUp + " method=lookup_secret&lookup_secret="
	a.Do(sendCode+"guess", testapp.Form, browser).Want(422, "<form")
	browser = a.Do(sendCode+code, testapp.Form, browser).Want(303).Keep(browser)
	a.Do("GET /billing", browser).Want(200, "Billing")

	// The code works only once.
	another := a.Do(sendPassword+password, testapp.Form).Want(303).Keep("")
	a.Do(sendCode+code, testapp.Form, another).Want(422, "<form")
}

// startRedis returns the address of a real Redis, or of miniredis on a machine that has none.
func startRedis(t *testing.T) string {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		return miniredis.RunT(t).Addr()
	}
	return redistest.Start(t).Addr
}

// startReadmesProgram runs the program with only its two addresses changed, and returns its output.
func startReadmesProgram(t *testing.T, addr, redisAddr string) io.Reader {
	t.Helper()
	source := regexp.MustCompile("(?s)```go\n(package main\n.*?)```").FindStringSubmatch(read(t, root+"/README.md"))[1]

	// The test must never reach a Redis that it has not started.
	const printedRedisAddr = "127.0.0.1:6379"
	if !strings.Contains(source, printedRedisAddr) {
		t.Fatalf("the README's program does not use the Redis at %s", printedRedisAddr)
	}
	source = strings.NewReplacer("127.0.0.1:8080", addr, printedRedisAddr, redisAddr).Replace(source)

	dir := t.TempDir()
	file := filepath.Join(dir, "main.go")
	binary := filepath.Join(dir, "main.exe")
	must(t, os.WriteFile(file, []byte(source), 0o600))
	goCommand(t, "build", "-o", binary, file)

	cmd := exec.Command(binary)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return out
}

// printedAfter reads on to the line that begins with label, and returns the rest of that line.
func printedAfter(t *testing.T, out *bufio.Scanner, label string) string {
	t.Helper()
	for out.Scan() {
		if rest, ok := strings.CutPrefix(out.Text(), label); ok {
			return rest
		}
	}

	t.Fatalf("the program did not print %q", label)
	return ""
}
