package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

var (
	must       = testapp.Must
	eventually = testkit.Eventually
)

// deployment is two instances on one topology, and the users whom they have signed in and out.
type deployment struct {
	t              *testing.T
	newClient      func() redis.UniversalClient
	writer, reader *testapp.Instance
	live, revoked  []testapp.User
}

func deploy(t *testing.T, newClient, newReaderClient func() redis.UniversalClient) *deployment {
	d := &deployment{t: t, newClient: newClient}
	d.writer, d.reader = d.instance(newClient(), redisstore.Options{}), d.instance(newReaderClient(), redisstore.Options{})
	return d
}

func (d *deployment) instance(client redis.UniversalClient, opts redisstore.Options) *testapp.Instance {
	d.t.Cleanup(func() { _ = client.Close() })
	return testapp.OnRedis(d.t, client, opts, middleware.Config{})
}

// check runs the conformance suite, and each promised call against a warm cache.
func (d *deployment) check(stage string) {
	t := d.t
	eventually(t, "both instances have a lease", func() bool { return d.writer.Store.Stats().Leased && d.reader.Store.Stats().Leased })
	t.Run(stage, func(t *testing.T) {
		client := d.newClient()
		defer client.Close()
		storetest.Run(t, func(t *testing.T) store.Store {
			return testapp.RedisStore(t, client, redisstore.Options{Prefix: "sessiongate:" + t.Name()})
		})
		storetest.RunValues(t, func(t *testing.T) store.ValueStore {
			return testapp.RedisStore(t, client, redisstore.Options{Prefix: "sessiongate:" + t.Name()})
		})
	})
	for name, call := range testapp.PromisedCalls {
		u := d.writer.CookieUser(name + stage)
		d.reader.Warm(u)
		if must(t, call(d.writer.App, u)); d.reader.GivesOldAnswer(u) {
			t.Errorf("%s: %s left an old answer", stage, name)
		}
	}
	d.checkCrowd("crowd " + stage)
	for _, u := range d.live {
		d.reader.Do("GET /active", u.Auth).Want(200)
	}
	for _, u := range d.revoked {
		d.reader.Do("GET /active", u.Auth).Want(401)
	}
}

// revokeConfirmed signs users in on every shard, and revokes half of them on the replicas too.
func (d *deployment) revokeConfirmed() {
	careful := d.instance(d.newClient(), redisstore.Options{WaitReplicas: 1})
	for i := range 12 {
		live, revoked := careful.TokenUser(fmt.Sprint("user-", i)), careful.TokenUser(fmt.Sprint("user-", i))
		d.reader.Warm(revoked)
		must(d.t, careful.Revoke(d.t.Context(), revoked.ID))
		d.live, d.revoked = append(d.live, live), append(d.revoked, revoked)
	}
}

// during revokes cached sessions for as long as change runs. A call may fail; one that
// succeeds must hold.
func (d *deployment) during(change func()) {
	stop, stopped := make(chan struct{}), make(chan struct{})
	careful := d.instance(d.newClient(), redisstore.Options{WaitReplicas: 1})
	go func() {
		defer close(stopped)
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			case <-time.After(10 * time.Millisecond):
			}
			res := careful.Do(fmt.Sprint("POST /token?id=during-", i))
			if res.Status != 200 {
				continue
			}
			u := res.User()
			d.reader.Do("GET /active", u.Auth)
			if careful.Do("POST /logout", u.Auth).Status != 200 {
				continue
			}
			if d.revoked = append(d.revoked, u); d.reader.GivesOldAnswer(u) {
				d.t.Error("an old answer while the topology changed")
			}
		}
	}()
	defer func() {
		close(stop)
		<-stopped
	}()
	change()
}

func inStep(t *testing.T, primary, replica *redistest.Server) {
	t.Helper()
	eventually(t, "the replica is in step", func() bool {
		return replica.Info("master_link_status") == "up" && replica.Info("master_port") == primary.Port &&
			strings.Contains(primary.Info("slave0"), "state=online")
	})
}
