package terms_test

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/terms"
)

// Each request reads the member several times, and an imported session may have others alone.
func TestReadingTheMemberAllocatesNothing(t *testing.T) {
	own := terms.Lifetime{Lifespan: 1}.Extra()
	for _, extra := range []string{"", `{"tokenized":null}`, own, terms.Binding{Key: "k"}.Into(""), terms.Binding{Key: "k"}.Into(own)} {
		if n := testing.AllocsPerRun(10, func() {
			terms.LifetimeIn(extra, terms.Lifetime{})
			terms.HasKey(extra)
			terms.ForApplication(extra)
		}); n > 0 {
			t.Errorf("%s: %v allocations", extra, n)
		}
	}
}
