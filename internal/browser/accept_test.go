package browser_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/browser"
)

func wantsHTML(accept ...string) bool { return browser.FollowsRedirect(http.Header{"Accept": accept}) }

func FuzzAccept(f *testing.F) {
	for _, seed := range []string{"text/html,*/*;q=0.8", "*/*", `a;b="\",text/html"`, "text/html;q=NaN", ",;,"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		if wantsHTML(line) && !strings.Contains(strings.ToLower(line), "text/html") {
			t.Errorf("%q does not name HTML", line)
		}
		if !wantsHTML("text/html", line) || wantsHTML("application/json", line) {
			t.Errorf("%q outranked what came first at full weight", line)
		}
	})
}
