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

// A mutation takes one safeguard out of the Redis store, by replacing a piece of its source.
type mutation struct {
	episode  string // the episode of the simulation in which the safeguard matters
	file     string // a path from store/redisstore/internal
	old, new string // old must occur exactly once in the file
}

// mutations has a mutation for each safeguard, by the safeguard's name.
var mutations = map[string]mutation{
	"every instance's answer": {
		episode: "a dropped reader",
		file:    "subscriber/roster.go",
		old:     "silent > 0",
		new:     "silent < 0",
	},
	"listening for long enough": {
		episode: "a new writer",
		file:    "subscriber/roster.go",
		old:     "completeAt: time.Now().Add(presentFor)",
		new:     "completeAt: time.Now()",
	},
	"the writer's own question": {
		episode: "a slow writer, alone",
		file:    "subscriber/roster.go",
		old:     "r.echoed < question",
		new:     "false",
	},
	"statistics from after the write": {
		episode: "an old reader between two counts",
		file:    "subscriber/roster.go",
		old:     "r.counted < question",
		new:     "false",
	},
	"a lease's length of calm": {
		episode: "an old reader between two counts",
		file:    "subscriber/roster.go",
		old:     "now.Sub(r.calmSince) < cache.LeasesEndWithin",
		new:     "cache.LeasesEndWithin < 0",
	},
	"presence that outlasts a lease": {
		episode: "a slow reader",
		file:    "subscriber/roster.go",
		old:     "other.until = time.Now().Add(presentFor)",
		new:     "other.until = time.Now().Add(presentFor / 2)",
	},
	"saying here again": {
		episode: "a slow reader",
		file:    "subscriber/heartbeat.go",
		old:     "Add(format.HereEvery)",
		new:     "Add(5 * format.HereEvery)",
	},
	"the check of the server's role": {
		episode: "a failover and a new writer",
		file:    "subscriber/round.go",
		old:     "c.queueRoleCheck(ctx, pipe)",
		new:     "func() error { return nil }",
	},
	"the count of unknown subscribers": {
		episode: "an old reader",
		file:    "subscriber/stats.go",
		old:     "unknownSubscribers != 0",
		new:     "unknownSubscribers < 0",
	},
	"the count of SUBSCRIBE calls": {
		episode: "an old reader between two counts",
		file:    "subscriber/stats.go",
		old:     "s.subscribeCalls == previous.subscribeCalls",
		new:     "true",
	},
	"the replication id": {
		episode: "a failover and back, unseen",
		file:    "subscriber/stats.go",
		old:     "s.replicationID == previous.replicationID",
		new:     "true",
	},
	"distrust after a failover during a pause": {
		episode: "a failover and back while all are quiet",
		file:    "subscriber/round.go",
		old:     "id != c.replicationID",
		new:     "false",
	},
	"noticing a reset": {
		episode: "the same, hidden by a reset",
		file:    "subscriber/stats.go",
		old:     "s.publishCalls > previous.publishCalls",
		new:     "true",
	},
	"the full wait": {
		episode: "a silent reader",
		file:    "subscriber/subscriber.go",
		old:     "time.After(cache.LeasesEndWithin)",
		new:     "time.After(cache.LeasesEndWithin / 4)",
	},
	"a second look after a heartbeat": {
		episode: "a silent reader",
		file:    "cache/cache.go",
		old:     "return c.Get(token, began)",
		new:     "return &e.record",
	},
}

// Each safeguard is taken out of the source in turn, and the simulation must then catch a revoked session.
func TestTheSimulationNeedsEachSafeguard(t *testing.T) {
	for name, m := range mutations {
		t.Run(name, func(t *testing.T) {
			t.Parallel()

			simulate := exec.Command("go", "test", "-vet=off", "-ldflags=-s -w", "-overlay", m.writeOverlay(t),
				"-run", "TestThePromise", ".", "-seeds", "200", "-episode", m.episode)
			out, _ := simulate.CombinedOutput() // The run is meant to fail.
			if !strings.Contains(string(out), "a revoked session was accepted") {
				t.Errorf("nothing was caught:\n%s", out)
			}
		})
	}
}

// writeOverlay returns the path of a file for the -overlay flag, which makes the go command compile
// the mutated source in place of the real one.
func (m mutation) writeOverlay(t *testing.T) string {
	path := "store/redisstore/internal/" + m.file
	source := testkit.ReadFile(t, path)
	if strings.Count(source, m.old) != 1 {
		t.Fatalf("%s does not have %q once", path, m.old)
	}

	dir := t.TempDir()
	mutated := filepath.Join(dir, "mutated.go")
	testapp.Must(t, os.WriteFile(mutated, []byte(strings.Replace(source, m.old, m.new, 1)), 0o600))

	text, err := json.Marshal(map[string]map[string]string{
		"Replace": {filepath.Join(testkit.Root(t), path): mutated},
	})
	testapp.Must(t, err)

	overlay := filepath.Join(dir, "overlay.json")
	testapp.Must(t, os.WriteFile(overlay, text, 0o600))
	return overlay
}
