package kratos_test

import (
	"context"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/kratostest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/kratos"
	"github.com/sessiongate/sessiongate/store"
)

func TestSameUser(t *testing.T) {
	k := kratostest.Start(t)
	k.Answer("opaque==", reply(200, session(t, store.AAL1)))
	k.Answer("bobs", reply(200, strings.Replace(session(t, store.AAL1), `"alice"`, `"bob"`, 1)))

	refused := make(chan middleware.Event, 1)
	a := testapp.Serve(t, newManager(t, kratos.Options{URL: k.URL, CacheFor: time.Hour}, middleware.Config{
		Secrets:  []string{testapp.Secret},
		ClientIP: testapp.AddressHeader,
		OnEvent:  func(_ context.Context, e middleware.Event) { refused <- e },
	})).WithSameUser()
	form := "POST /same sg_user=" + a.TokenOfUser(withCookie)

	a.Do(form, testapp.Form, withCookie).Want(200)
	a.Do(form, testapp.Form, "Cookie: ory_kratos_session=bobs", "From: 192.0.2.1").Want(409, "session_user_changed")

	if e := <-refused; e.IdentityID != "bob" || e.IPAddress != "192.0.2.1" {
		t.Errorf("the event is %+v", e)
	}
	if k.Calls.Load() != 2 {
		t.Errorf("%d calls to Kratos, want one for each cookie", k.Calls.Load())
	}
}

func TestSameUserNeedsSecrets(t *testing.T) {
	k := kratostest.Start(t)
	k.Answer(token, reply(200, session(t, store.AAL1)))
	m := newManager(t, kratos.Options{URL: k.URL}, middleware.Config{})

	r := httptest.NewRequest("POST", "/", nil)
	r.Header.Set("X-Session-Token", token)

	if got := m.UserToken(r); got != "" {
		t.Errorf("the user token is %q", got)
	}
	if err := m.Check(r, testapp.SameUser); err == nil || !strings.Contains(err.Error(), "needs Config.Secrets") {
		t.Errorf("Check returned %v", err)
	}
}
