package release

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/releases"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

const (
	root   = "../.."
	module = "github.com/sessiongate/sessiongate/"
)

var (
	must   = testapp.Must
	extend = flag.Bool("extend", false, "add new names to testdata/api.txt; none is ever removed")
)

func goCommand(t *testing.T, args ...string) string {
	t.Helper()
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = root, t.Output()
	out, err := cmd.Output()
	must(t, err)
	return string(out)
}

func TestTheExportedAPIOnlyGrows(t *testing.T) {
	text, err := os.ReadFile("testdata/api.txt")
	must(t, err)
	released, today := strings.FieldsFunc(string(text), func(c rune) bool { return c == '\n' || c == '\r' }), exportedAPI(t)
	for _, line := range released {
		if !slices.Contains(today, line) {
			t.Errorf("removed or changed: %s", line)
		}
	}
	if *extend && !t.Failed() {
		must(t, os.WriteFile("testdata/api.txt", []byte(strings.Join(today, "\n")+"\n"), 0o644))
		return
	}
	for _, line := range today {
		if !slices.Contains(released, line) {
			t.Errorf("new; if it is meant to stay for good, run this test with -extend: %s", line)
		}
	}
}

func TestTheListingKeepsEveryReleasesLines(t *testing.T) {
	listed := strings.Split(read(t, "testdata/api.txt"), "\n")
	for _, release := range releases.All {
		text, err := fs.ReadFile(release.Source(t), "internal/release/testdata/api.txt")
		must(t, err)
		for line := range strings.SplitSeq(string(text), "\n") {
			if !slices.Contains(listed, line) {
				t.Errorf("%s had %s", release.Name, line)
			}
		}
	}
}

func exportedAPI(t *testing.T) (lines []string) {
	files := map[string]string{}
	for line := range strings.Lines(goCommand(t, "list", "-export", "-f", "{{.ImportPath}} {{.Export}}", "./middleware/...", "./store/...")) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for path := range files {
		if strings.Contains(path, "/internal/") {
			continue
		}
		pkg, err := loader.Import(path)
		must(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, line := range describe(object) {
					lines = append(lines, strings.TrimPrefix(path, module)+": "+line)
				}
			}
		}
	}
	slices.Sort(lines)
	return lines
}

// describe gives each field and method a line, so that they can be added. An interface
// has one line, because it cannot grow.
func describe(object types.Object) (lines []string) {
	name, typ := object.Name(), object.Type()
	switch o := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, typeText(typ), o.Val())}
	case *types.Var:
		return []string{"var " + name + " " + typeText(typ)}
	case *types.Func:
		return []string{name + " " + typeText(typ)}
	}
	if fields, ok := typ.Underlying().(*types.Struct); ok {
		if lines = append(lines, "type "+name+" struct"); types.Comparable(typ) {
			lines = append(lines, "type "+name+" is comparable")
		}
		for field := range fields.Fields() {
			if field.Exported() {
				lines = append(lines, name+"."+field.Name()+" "+typeText(field.Type()))
			}
		}
	} else {
		lines = append(lines, "type "+name+" "+typeText(typ.Underlying()))
	}
	for method := range typ.(*types.Named).Methods() {
		if method.Exported() {
			lines = append(lines, fmt.Sprintf("(%s).%s %s", typeText(method.Signature().Recv().Type()), method.Name(), typeText(method.Type())))
		}
	}
	return lines
}

// typeText leaves out the names of parameters, which may change.
func typeText(typ types.Type) string {
	switch t := typ.(type) {
	case *types.Signature:
		unnamed := func(tuple *types.Tuple) *types.Tuple {
			var vars []*types.Var
			for v := range tuple.Variables() {
				vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
			}
			return types.NewTuple(vars...)
		}
		typ = types.NewSignatureType(nil, nil, nil, unnamed(t.Params()), unnamed(t.Results()), t.Variadic())
	case *types.Interface:
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+" "+typeText(method.Type()))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	}
	return types.TypeString(typ, (*types.Package).Name)
}

func TestAProgramForRelease1StillCompiles(t *testing.T) {
	goCommand(t, "vet", "./"+releases.Testdata+"/app")
}
