package e2e

import (
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

func TestATenantsSessionIsNoGoodAtAnother(t *testing.T) {
	shared := testapp.RedisStore(t, redistest.Client(t, redistest.Start(t).Addr), redisstore.Options{})
	tenant := func(name string) *testapp.App {
		m, err := recipes.ForTenant(name, shared, testapp.Secret)
		must(t, err)
		return testapp.Serve(t, m).WithValues().WithLogin(new(testapp.Directory).Options())
	}
	acme, acme2 := tenant("acme"), tenant("acme2")
	for own, other := range map[*testapp.App]*testapp.App{acme: acme2, acme2: acme} {
		id := map[*testapp.App]string{acme: "acme/alice", acme2: "acme2/alice"}[own]
		client := own.TokenUser(id)
		_, token, _ := strings.Cut(client.Auth, ": ")
		for _, auth := range []string{own.CookieUser(id).Auth, client.Auth, "Authorization: Bearer " + token} {
			own.Do("GET /active", auth).Want(200, id)
			other.Do("GET /active", auth).Want(401)
			other.Do("GET /public", auth).Want(200, "anonymous")
			other.Do("POST /reauth?id="+id, auth).Want(401)
		}
		_, err := other.CheckToken(t.Context(), token, middleware.Policy{})
		testapp.WantError(t, err, middleware.ErrNoSession)
		testapp.WantError(t, other.Revoke(t.Context(), client.ID), store.ErrNotFound)
		own.Do("GET /active", client.Auth).Want(200)
	}
	for range 8 {
		acme.SendPassword("", "alice", "wrong").Want(422)
	}
	acme2.SendPassword("", "alice", "wrong").Want(422) // another alice
}
