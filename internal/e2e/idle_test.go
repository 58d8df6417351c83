package e2e

import (
	"context"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// A commandCounter counts the commands that one instance sends to any server. The servers' own counts
// would include what they send to one another.
type commandCounter struct {
	sent atomic.Int64
}

func (c *commandCounter) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	return countedConn{Conn: conn, counter: c}, nil
}

type countedConn struct {
	net.Conn
	counter *commandCounter
}

// Write counts the lines that begin a command.
func (c countedConn) Write(p []byte) (int, error) {
	c.counter.sent.Add(int64(strings.Count("\n"+string(p), "\n*")))
	return c.Conn.Write(p)
}

// wantQuiet checks that an instance falls nearly silent, and then neither reports a fault nor misses a revoke.
func wantQuiet(t *testing.T, newClient func(*commandCounter) redis.UniversalClient) {
	const seconds = 3

	var counter commandCounter
	d := &deployment{t: t}
	reader := d.instance(newClient(&counter), redisstore.Options{})
	writer := d.instance(newClient(new(commandCounter)), redisstore.Options{})

	kept := writer.TokenUser("kept")
	revoked := writer.TokenUser("revoked")
	for _, u := range []testapp.User{kept, revoked} {
		reader.Warm(u)
	}

	eventually(t, "the instance is quiet and reports no fault", func() bool {
		before := counter.sent.Load()
		time.Sleep(seconds * time.Second)
		sent := counter.sent.Load() - before

		t.Logf("%d commands in %d s", sent, seconds)
		return sent <= 10*seconds && reader.Store.Stats().Leased
	})

	must(t, writer.Revoke(t.Context(), revoked.ID))
	reader.Do("GET /active", revoked.Auth).Want(401)
	reader.Warm(kept)
}

func TestAnIdleInstanceIsNearlySilent(t *testing.T) {
	t.Parallel()

	topologies := map[string]func(*testing.T) func(*commandCounter) redis.UniversalClient{
		"Cluster":  idleOnCluster,
		"Sentinel": idleOnSentinel,
	}
	for name, start := range topologies {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			wantQuiet(t, start(t))
		})
	}
}

func idleOnCluster(t *testing.T) func(*commandCounter) redis.UniversalClient {
	seed := startCluster(t).primaries[0]

	return func(counter *commandCounter) redis.UniversalClient {
		return redis.NewClusterClient(&redis.ClusterOptions{
			Addrs: []string{seed.Addr}, Username: "app", Password: "password", Dialer: counter.dial,
		})
	}
}

func idleOnSentinel(t *testing.T) func(*commandCounter) redis.UniversalClient {
	primary := redistest.Start(t)
	sentinel := redistest.StartSentinel(t, "sentinel monitor main 127.0.0.1 "+primary.Port+" 1")

	return func(counter *commandCounter) redis.UniversalClient {
		return redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: "main", SentinelAddrs: []string{sentinel.Addr}, Dialer: counter.dial,
		})
	}
}
