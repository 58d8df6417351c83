package draft_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/store"
)

func TestAnotherUsersFormLeavesNoDraft(t *testing.T) {
	a := testapp.New(t, middleware.Config{}).WithDraft().WithSameUser()
	alices := a.TokenOfUser(a.CookieUser("alice").Auth)

	note := draft.New(a.Manager, "note", "title")
	aal2 := note.Require(middleware.Policy{AAL: store.AAL2})
	same := a.Require(testapp.SameUser)

	for path, c := range map[string]struct {
		handler http.Handler
		status  int
	}{
		"/one-policy": {note.Require(middleware.Policy{AAL: store.AAL2, SameUser: true})(testapp.Echo), 409},
		"/outside":    {same(aal2(testapp.Echo)), 409},
		"/inside":     {aal2(same(testapp.Echo)), 409},
		"/two-drafts": {aal2(draft.New(a.Manager, "other", "tag").Require(testapp.SameUser)(testapp.Echo)), 409},

		// The outer gate cannot see through other middleware, and so asks for its level first.
		"/hidden": {aal2(http.TimeoutHandler(same(testapp.Echo), time.Minute, "")), 303},
	} {
		a.Mux.Handle(path, c.handler)
		bob := a.CookieUser("bob").Auth
		post := func(token string) testapp.Response {
			return a.Do("POST "+path+" sg_user="+token+"&title=typed", bob, testapp.Form, testapp.Navigation, "Referer: "+a.URL+page)
		}

		a.WantDraft(page, "none", post(alices).Want(c.status).WantHeader("Set-Cookie", "").Keep(bob))
		a.WantDraft(page, "title=typed", post(a.TokenOfUser(bob)).Want(303).Keep(bob))
	}
}
