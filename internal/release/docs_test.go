package release

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func pages(t *testing.T) []string {
	t.Helper()
	paths, err := filepath.Glob(root + "/docs/*.md")
	must(t, err)
	return append(paths, root+"/README.md")
}

func TestTheProgramsInTheDocsCompile(t *testing.T) {
	programs := 0
	for _, page := range pages(t) {
		for _, match := range regexp.MustCompile("(?s)```go\n(package \\w+\n.*?)```").FindAllStringSubmatch(read(t, page), -1) {
			file := filepath.Join(t.TempDir(), "main.go")
			must(t, os.WriteFile(file, []byte(match[1]), 0o600))
			goCommand(t, "vet", file)
			programs++
		}
	}
	if programs == 0 {
		t.Error("the README has no program")
	}
}

func TestWhatTheDocsPointToExists(t *testing.T) {
	var tests string
	must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") || strings.HasSuffix(path, "managertest.go") {
			tests += read(t, path)
		}
		return err
	}))
	for _, page := range pages(t) {
		text := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(read(t, page), "")
		for _, match := range regexp.MustCompile("`((?:Test|Fuzz|Benchmark|Example)\\w+)(?:/(\\w+))?`").FindAllStringSubmatch(text, -1) {
			if !strings.Contains(tests, "func "+match[1]+"(") || (match[2] != "" && !strings.Contains(tests, `t.Run("`+match[2]+`"`)) {
				t.Errorf("%s names %s, which does not exist", page, match[0])
			}
		}
		for _, match := range regexp.MustCompile(`\]\(([^):#]+)[#)]`).FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), match[1])); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}

func TestTheReferenceHasEverySetting(t *testing.T) {
	reference := read(t, root+"/docs/reference.md")
	for _, match := range regexp.MustCompile(`(?:middleware: Config|(?:store|oryapi|kratos|forwardauth|sessionjwt|login): Options)\.(\w+)`).FindAllStringSubmatch(read(t, "testdata/api.txt"), -1) {
		if !strings.Contains(reference, "| `"+match[1]+"` |") {
			t.Errorf("the reference lacks %s", match[0])
		}
	}
}
