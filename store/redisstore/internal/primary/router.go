// Package primary sends commands to the Redis server that takes a key's writes, on any of
// go-redis's topologies, and puts a time limit on each call. It never lets a replica answer a read.
// It sends concurrent reads together, and leaves some of the client's connections free for the
// application.
//
// The package knows nothing of sessions, and imports no other package of sessiongate.
package primary

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// These are the errors of a call that got no answer.
var (
	ErrClosed  = errors.New("the store is closed")
	ErrTimeout = errors.New("no answer from Redis within Options.Timeout")
)

// A Router finds the primary for each key, and keeps track of the goroutines that talk to Redis.
// It is safe for concurrent use.
type Router struct {
	client  redis.UniversalClient
	timeout time.Duration

	// Exactly one of these is set. It is the same value as client.
	single  Node
	cluster clusterClient

	// slotsKnown is true once the cluster client has loaded its slots. From then on, finding the
	// node for a key cannot block.
	slotsKnown atomic.Bool

	// servers maps the *redis.Options of each node to its *server.
	servers sync.Map

	untilClose context.Context // ends when Close is called
	cancel     context.CancelFunc

	startMu sync.RWMutex // keeps Go from adding to running once Close has begun to wait
	running sync.WaitGroup
}

// NewRouter returns a Router that gives each call the timeout. It returns an error for a client
// whose topology it does not know, such as a Ring.
func NewRouter(client redis.UniversalClient, timeout time.Duration) (*Router, error) {
	if client == nil || client == (*redis.Client)(nil) || client == (*redis.ClusterClient)(nil) {
		return nil, errors.New("the client is nil")
	}

	r := &Router{client: client, timeout: timeout}
	switch c := client.(type) {
	case clusterClient:
		r.cluster = c
	case Node:
		r.single = c
	default:
		return nil, fmt.Errorf(
			"a client of type %T is not supported; use a *redis.Client or a *redis.ClusterClient", client)
	}

	r.untilClose, r.cancel = context.WithCancel(context.Background())
	return r, nil
}

// Timeout returns the time that each call is given.
func (r *Router) Timeout() time.Duration {
	return r.timeout
}

// Go runs fn on a new goroutine, with a context that ends when the Router is closed. If the Router
// is already closed, Go does nothing and returns false.
func (r *Router) Go(fn func(untilClose context.Context)) (started bool) {
	r.startMu.RLock()
	defer r.startMu.RUnlock()

	if r.isClosed() {
		return false
	}
	r.running.Go(func() { fn(r.untilClose) })
	return true
}

// Close ends the context of each goroutine that [Router.Go] has started, and waits for those
// goroutines, but for no longer than the timeout. Later calls fail with [ErrClosed].
func (r *Router) Close() {
	r.startMu.Lock()
	r.cancel()
	r.startMu.Unlock()

	stopped := make(chan struct{})
	go func() {
		r.running.Wait()
		close(stopped)
	}()

	select {
	case <-stopped:
	case <-time.After(r.timeout):
	}
}

func (r *Router) isClosed() bool {
	return r.untilClose.Err() != nil
}
