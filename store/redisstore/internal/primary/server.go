package primary

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// maxReadConns limits the connections that batched reads use, however large the pool.
	maxReadConns = 8

	// cloneLifetime is how long a clone of a client is used. It is short because a clone lacks the
	// hooks that the application adds later. But a new clone for each call would cost a fifth of a
	// round trip on loopback.
	cloneLifetime = 10 * time.Millisecond
)

// A server is the state that a Router keeps for one node.
type server struct {
	router *Router
	node   Node

	// These channels hold a token for each connection that is in use, for batched reads and for all
	// other calls. Together they leave a quarter of the pool free, so that a Redis that blocks our
	// commands does not also block the commands of the application.
	readConns  chan struct{}
	otherConns chan struct{}

	batcher
	clone atomic.Pointer[clone]
	clock atomic.Pointer[Clock] // nil until the server has been checked
}

// serverOf returns the state for a node, and creates it on first use.
func (r *Router) serverOf(n Node) *server {
	// The options serve as the key because a node that the application has wrapped may not be
	// comparable.
	opts := n.Options()

	s, ok := r.servers.Load(opts)
	if !ok {
		s, _ = r.servers.LoadOrStore(opts, r.newServer(n))
	}
	return s.(*server)
}

func (r *Router) newServer(n Node) *server {
	opts := n.Options()
	poolSize := min(opts.PoolSize, cmp.Or(opts.MaxActiveConns, opts.PoolSize))

	return &server{
		router:     r,
		node:       n,
		readConns:  make(chan struct{}, min(max(1, poolSize/4), maxReadConns)),
		otherConns: make(chan struct{}, max(1, poolSize/2)),
		batcher:    newBatcher(),
	}
}

// withConnection waits until the caller may use one of the server's connections, and then calls fn.
func withConnection[T any](ctx context.Context, s *server, fn func(Node) (T, error)) (T, error) {
	select {
	case s.otherConns <- struct{}{}:
		defer func() { <-s.otherConns }()
		return fn(s.client(time.Now()))
	case <-ctx.Done():
		var zero T
		return zero, context.Cause(ctx)
	}
}

// socketTimeout returns how long a connection may stay silent before it is closed. Its callers will
// have left long before then, unless the process is overloaded.
func (r *Router) socketTimeout() time.Duration {
	return 3 * r.timeout
}

// A clone shares the pool and the hooks of the application's client, but obeys the deadline of each
// context. It does so even after a maintenance notification has relaxed the client's own timeouts.
type clone struct {
	client *redis.Client
	made   time.Time
}

// client returns the client with which to send a command to the server. That is a clone, unless the
// application has wrapped its client, which then cannot be cloned.
func (s *server) client(now time.Time) Node {
	original, ok := s.node.(*redis.Client)
	if !ok {
		return s.node
	}

	c := s.clone.Load()
	if c != nil && now.Sub(c.made) <= cloneLifetime {
		return c.client
	}

	// WithTimeout copies the options, so this does not change the application's client.
	client := original.WithTimeout(s.router.socketTimeout())
	client.Options().ContextTimeoutEnabled = true

	s.clone.Store(&clone{client: client, made: now})
	return client
}
