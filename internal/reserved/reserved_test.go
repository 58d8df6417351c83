package reserved_test

import (
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/reserved"
)

// Each request reads the member several times, and an imported session may have others alone.
func TestReadingTheMemberAllocatesNothing(t *testing.T) {
	own := reserved.Lifetime{Lifespan: 1}.Into("")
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

func TestTheMemberIsWrittenAsEveryReleaseReadsIt(t *testing.T) {
	own := reserved.Lifetime{Lifespan: 5, IdleTimeout: 3, TransientCookie: true}.Into("")
	if want := `{"sessiongate":"1,5,3,t"}`; own != want {
		t.Errorf("a lifetime is written as %s, want %s", own, want)
	}

	binding := reserved.Binding{Key: "key", Spent: "a.b"}
	for before, want := range map[string]string{
		"":                                      `{"sessiongate":"1,0,0,,key,a.b"}`,
		own:                                     `{"sessiongate":"1,5,3,t,key,a.b"}`,
		`{"other":1}`:                           `{"other":1,"sessiongate":"1,0,0,,key,a.b"}`,
		`{ "sessiongate": "1,5,3,,old,c" }`:     `{"sessiongate":"1,5,3,,key,a.b"}`,
		`{"sessiongate":"1,5,3,,old,c,,new,,"}`: `{"sessiongate":"1,5,3,,key,a.b,,new,,"}`,
	} {
		after := binding.Into(before)
		if after != want {
			t.Errorf("binding %s gives %s, want %s", before, after, want)
		}
		if got := reserved.BindingIn(after); got != binding {
			t.Errorf("%s has the binding %+v, want %+v", after, got, binding)
		}
	}
}

func TestAMemberThatIsCutShortEndsItsSession(t *testing.T) {
	usual := reserved.Lifetime{Lifespan: time.Hour}

	for _, member := range []string{"1,", "1,0", "1,0,", "1,0,0"} {
		got := reserved.LifetimeIn(`{"sessiongate":"`+member+`"}`, usual)
		if got.Lifespan != time.Nanosecond {
			t.Errorf("the member %q gives the lifetime %+v", member, got)
		}
	}
}
