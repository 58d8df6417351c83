package reserved_test

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// Each request reads the member several times, and an imported session may have others alone.
func TestReadingTheMemberAllocatesNothing(t *testing.T) {
	own := reserved.Lifetime{Lifespan: 1}.Extra()
	for _, extra := range []string{"", `{"tokenized":null}`, own, reserved.Binding{Key: "k"}.Into(""), reserved.Binding{Key: "k"}.Into(own)} {
		if n := testing.AllocsPerRun(10, func() {
			reserved.LifetimeIn(extra, reserved.Lifetime{})
			reserved.HasKey(extra)
			reserved.ForApplication(extra)
		}); n > 0 {
			t.Errorf("%s: %v allocations", extra, n)
		}
	}
}
