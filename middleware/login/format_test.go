package login_test

import (
	"testing"
	"testing/synctest"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func TestFormatVersion1Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users := new(testapp.Directory)
		a, cookies := testapp.FromFixture(t, "middleware/login/testdata/format-v1.json", func(a *testapp.App) map[string]string {
			a.WithLogin(new(testapp.Directory).Options())
			form := a.OpenForm("", "")
			known := a.SendPassword("", "alice", "right", form).Want(303).Keep(form)
			for range 8 {
				a.SendPassword("", "alice", "wrong").Want(422)
				a.SendCode("?aal=aal2", "wrong", known).Want(422)
			}
			return map[string]string{"form": form, "known": known}
		})
		a.WithLogin(users.Options())

		a.SendPassword("", "alice", "right").Want(429)
		a.SendCode("?aal=aal2", "ok", cookies["known"]).Want(429)
		twin := a.SendPassword("", "alice", "right", cookies["form"]).Want(303).Keep("")
		if a.Do("GET /active", twin).Want(200, "alice"); users.Checks.Load() != 0 {
			t.Error("the receipt did not open")
		}
		a.SendPassword("?refresh=true", "alice", "right", cookies["known"]).Want(303)
	})
}
