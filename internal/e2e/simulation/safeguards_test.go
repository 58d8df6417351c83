package simulation

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

// Each safeguard is taken out of the source in turn, and the simulation must then catch a revoked session.
func TestTheSimulationNeedsEachSafeguard(t *testing.T) {
	for name, cut := range map[string]struct{ episode, file, old, new string }{
		"every instance's answer":         {"a dropped reader", "subscriber/roster.go", "silent > 0", "silent < 0"},
		"listening for long enough":       {"a new writer", "subscriber/roster.go", "completeAt: time.Now().Add(presentFor)", "completeAt: time.Now()"},
		"the writer's own question":       {"a slow writer, alone", "subscriber/roster.go", "r.echoed < question, ", ""},
		"a census after the write":        {"an old reader between two counts", "subscriber/roster.go", ", r.counted < question", ""},
		"a lease's length of calm":        {"an old reader between two counts", "subscriber/roster.go", "now.Sub(r.calmSince) < cache.LeasesEndWithin", "cache.LeasesEndWithin < 0"},
		"presence that outlasts a lease":  {"a slow reader", "subscriber/roster.go", "presence{time.Now().Add(presentFor)", "presence{time.Now().Add(presentFor / 2)"},
		"saying here again":               {"a slow reader", "subscriber/heartbeat.go", "Add(format.HereEvery)", "Add(5 * format.HereEvery)"},
		"the check of the server's role":  {"a failover and a new writer", "subscriber/heartbeat.go", "c.requirePrimary(ctx, pipe),", "func() error { return nil },"},
		"the count of strangers":          {"an old reader", "subscriber/census.go", "strangers != 0", "strangers < 0"},
		"the count of SUBSCRIBE calls":    {"an old reader between two counts", "subscriber/census.go", ` + " " + field("cmdstat_subscribe")`, ""},
		"the replication id":              {"a failover and back, unseen", "subscriber/census.go", `era: replication + " " + `, "era: "},
		"noticing a reset":                {"the same, hidden by a reset", "subscriber/census.go", " && c.publishes > last.publishes", ""},
		"the full wait":                   {"a silent reader", "subscriber/subscriber.go", "time.After(cache.LeasesEndWithin)", "time.After(cache.LeasesEndWithin / 4)"},
		"a second look after a heartbeat": {"a silent reader", "cache/cache.go", "return c.Get(token, began)", "entry, _ := c.entries.GetIfPresent(token.Hash)\nreturn &entry.record"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, dir := "store/redisstore/internal/"+cut.file, t.TempDir()
			source := testkit.ReadFile(t, path)
			if strings.Count(source, cut.old) != 1 {
				t.Fatalf("%s does not have %q once", path, cut.old)
			}
			changed, overlay := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json")
			text, err := json.Marshal(map[string]map[string]string{"Replace": {filepath.Join(testkit.Root(t), path): changed}})
			testapp.Must(t, err)
			testapp.Must(t, os.WriteFile(overlay, text, 0o600))
			testapp.Must(t, os.WriteFile(changed, []byte(strings.Replace(source, cut.old, cut.new, 1)), 0o600))
			out, _ := exec.Command("go", "test", "-vet=off", "-ldflags=-s -w", "-overlay", overlay, "-run", "TestThePromise", ".", "-seeds", "200", "-episode", cut.episode).CombinedOutput()
			if !strings.Contains(string(out), "a revoked session was accepted") {
				t.Errorf("nothing was caught:\n%s", out)
			}
		})
	}
}
