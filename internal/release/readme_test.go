package release

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func TestTheReadmesProgramSignsAReaderIn(t *testing.T) {
	t.Parallel()
	dir, addr := t.TempDir(), "127.0.0.1:"+testkit.FreePort(t)
	source := regexp.MustCompile("(?s)```go\n(package main\n.*?)```").FindStringSubmatch(read(t, root+"/README.md"))[1]
	file, binary := filepath.Join(dir, "main.go"), filepath.Join(dir, "main.exe")
	must(t, os.WriteFile(file, []byte(strings.ReplaceAll(source, "127.0.0.1:8080", addr)), 0o600))
	goCommand(t, "build", "-o", binary, file)
	cmd := exec.Command(binary)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	defer func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}()
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	words := strings.Fields(line)
	testkit.AwaitListener(t, addr)

	a := testapp.Remote(t, "http://"+addr)
	login, password := a.Do("GET /", testapp.Navigation).Want(303).Header.Get("Location"), words[len(words)-1]
	a.Do("GET "+login).Want(200, "<form")
	send := "POST " + login + " method=password&identifier=you&password="
	a.Do(send+"guess", testapp.Form).Want(422, "<form")
	a.Do(send+password, testapp.Form, testapp.CrossSite).Want(403)
	browser := a.Do(send+password, testapp.Form).Want(303).Keep("")
	a.Do("GET /", browser).Want(200, "welcome")
	a.Do("GET /sudo", browser).Want(200, "welcome")
	a.Do("GET /sudo").Want(401)
}
