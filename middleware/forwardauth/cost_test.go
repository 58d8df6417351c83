package forwardauth_test

import (
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
)

// everyAmbiguity is a piece of a path that every normalization changes.
const everyAmbiguity = `//A;b%2Fc;d%5Ce;f\g%3Bh;i/`

// A meter lets every path in, and measures what Routes spends on it.
type meter struct {
	handler  http.Handler
	muxCalls int
}

func newMeter(t testing.TB) *meter {
	// A mux answers a path such as /a/b with a redirect to /a/b/, which adds a variant.
	inner := http.NewServeMux()
	inner.Handle("/", pass)
	inner.Handle("/{first}/{second}/", pass)

	m := &meter{}
	outer := http.NewServeMux()
	outer.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		m.muxCalls++
		inner.ServeHTTP(w, r)
	})

	m.handler = forwardauth.Routes(testapp.New(t, middleware.Config{}).Manager, outer, forwardauth.Options{})
	return m
}

type cost struct {
	status    int
	muxCalls  int
	allocated uint64
}

// measure asks about a guest's request for path, and fails the test if that costs too much.
func (m *meter) measure(t *testing.T, path string) cost {
	t.Helper()
	r := question("GET " + path)
	w := httptest.NewRecorder()
	m.muxCalls = 0

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	m.handler.ServeHTTP(w, r)
	runtime.ReadMemStats(&after)

	c := cost{status: w.Code, muxCalls: m.muxCalls, allocated: after.TotalAlloc - before.TotalAlloc}
	if c.muxCalls > 64 || c.allocated > 16<<20 {
		t.Errorf("%.80q, of %d bytes, costs %+v", path, len(path), c)
	}
	return c
}

// padded returns a path of about size bytes, in which filler is repeated between start and end.
func padded(start, filler, end string, size int) string {
	return start + strings.Repeat(filler, (size-len(start)-len(end))/len(filler)) + end
}

func TestACraftedPathIsRefusedBeforeTheMuxRuns(t *testing.T) {
	m := newMeter(t)

	for _, c := range []struct {
		path   string
		status int
	}{
		{everyAmbiguity, 400},
		{padded("", everyAmbiguity, "", 80), 400},
		{padded("", everyAmbiguity, "", 8<<10), 414},
		{padded("/", "\xff", `/A%2Fb%5Cc\d//`, 16<<10), 414},
		{padded("/", "%25\xff", "", 1<<20), 414},
	} {
		got := m.measure(t, c.path)
		t.Logf("%d bytes: %+v", len(c.path), got)

		if got.status != c.status || got.muxCalls != 0 {
			t.Errorf("%.80q: got %+v, want status %d", c.path, got, c.status)
		}
	}
}

func TestAPathMayHave64Variants(t *testing.T) {
	m := newMeter(t)

	// Each of six independent ambiguities doubles the number of variants.
	const path = `/x/y/z/A%2Fb%5Cc\d//e/`
	if got := m.measure(t, path); got.status != 200 || got.muxCalls != 64 {
		t.Errorf("got %+v, want status 200 after 64 calls", got)
	}

	w := httptest.NewRecorder()
	m.handler.ServeHTTP(w, question("GET "+path+";f"))
	if w.Code != 400 || !strings.Contains(w.Body.String(), "more than 64 ways") {
		t.Errorf("with one more ambiguity: status %d, body %s", w.Code, w.Body)
	}
}

func TestNoPathCostsMuch(t *testing.T) {
	m := newMeter(t)
	random := rand.New(rand.NewPCG(1, 2))

	// The fillers are what grows most when it is escaped, split or converted to lower case.
	fillers := []string{"a", "/", "/a", "\xff", "É", "Ⱥ", `"`, "&", "%25", "%2F", `\`, "%5C", ";", "/;"}
	marks := []string{"/", "//", "A", "b", ";", "%3B", "%2F", "%5C", `\`}
	someMarks := func() string {
		var out strings.Builder
		for range random.IntN(7) {
			out.WriteString(marks[random.IntN(len(marks))] + "x"[:random.IntN(2)])
		}
		return out.String()
	}

	var worst cost
	for range 150 {
		filler := fillers[random.IntN(len(fillers))]
		size := 16 << 10 >> random.IntN(4)
		got := m.measure(t, padded("/"+someMarks(), filler, someMarks(), size))

		worst.muxCalls = max(worst.muxCalls, got.muxCalls)
		worst.allocated = max(worst.allocated, got.allocated)
	}
	t.Logf("at most %d calls and %d KiB", worst.muxCalls, worst.allocated>>10)
}

func TestALongQueryIsNotCopiedIntoManyRedirects(t *testing.T) {
	m := newMeter(t)
	query := "?" + strings.Repeat("a", 200<<10)

	if got := m.measure(t, `/x/y/A%2Fb%5Cc\d`+query); got.status != 200 {
		t.Errorf("without redirects: %+v", got)
	}
	if got := m.measure(t, `/x/A%2Fb%5Cc\d`+query); got.status != 414 {
		t.Errorf("with redirects: %+v", got)
	}
}

func TestRealURLsAreLetIn(t *testing.T) {
	m := newMeter(t)

	for _, path := range []string{
		"/api/v4/projects/Group%2Fsub%2FProject/repository/files/src%2FMain%2Ejava/raw?ref=main",
		"/Group/Project/-/blob/feature%2FABC-1/docs/Read%20Me.md",
		"/repository/maven-public/org/example/App/1.0-SNAPSHOT/App-1.0-20240101.101010-1.jar.sha1",
		"/artifactory/libs-release/org/App/1.0/App-1.0.jar;build.name=Team%2FApp;build.number=7",
		"/d/Ab3dEf/node-exporter?orgId=1&var-job=a%2Fb;c&from=now-6h",
		"/api/datasources/proxy/uid/P1809F7CD0C75ACF3/api/v1/label/__name__/values",
		"/shop/Cart.do;jsessionid=1A530637289A03B07199A44E8D531427.node1?item=1",
		"/Shop//Items%2FBooks/;jsessionid=1A530637289A03B07199A44E8D531427",
		"/job/Team/job/feature%252FABC-1/lastBuild/",
		"/@Scope%2fpackage/-/package-1.0.0.tgz",
		"/api/queues/%2F/Orders/",
		"/web/2020/https://Example.org/a%2Fb;c=d/",
		"/Users/DOMAIN%5CAlice/Files/a%2Fb%3Bc/",
		"/inbox;folder=A%2FB/33;open=true/(popup:compose//side:Help)",
		padded("/Files/", "Folder%2F", "/;jsessionid=1A53", 8<<10),
		padded("/img/", "QmFzZTY0/", "/a%2F/", 8<<10),
	} {
		got := m.measure(t, path)
		t.Logf("%.50s: %+v", path, got)

		if got.status != 200 {
			t.Errorf("%.100s: status %d", path, got.status)
		}
	}
}
