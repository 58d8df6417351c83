package managertest

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func (rig rig) ping(t *testing.T) {
	a := testapp.New(t, config{Store: rig.newStore(t)})
	must(t, a.Ping(t.Context()))

	a.CookieUser("alice")
	must(t, a.Ping(t.Context()))
}
