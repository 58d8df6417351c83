package primary

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

// A Node is a client that talks to one server at a time: either a fixed server, or whichever server
// Sentinel names as the primary.
type Node interface {
	redis.UniversalClient
	Options() *redis.Options
}

// clusterClient has the methods of [redis.ClusterClient] that a Router needs. It is an interface so
// that an application can pass in a client that it has wrapped.
type clusterClient interface {
	Options() *redis.ClusterOptions
	MasterForKey(ctx context.Context, key string) (*redis.Client, error)
	ForEachMaster(ctx context.Context, fn func(context.Context, *redis.Client) error) error
	ReloadState(ctx context.Context)
}

// Info describes a primary. Its Shard is zero outside Redis Cluster.
type Info struct {
	Node Node
	Shard
}

// IsRedisCluster reports whether the servers form a Redis Cluster. It returns false for the cluster
// client that [redis.NewFailoverClusterClient] puts in front of Sentinel.
func (r *Router) IsRedisCluster() bool {
	return r.cluster != nil && r.cluster.Options().ClusterSlots == nil
}

// FollowsSentinel reports whether n moves to whichever server Sentinel names as the primary. The
// open connection of a client from [NewPrivateClient] would stay with the old server.
func FollowsSentinel(n Node) bool {
	return n.Options().Addr == "FailoverClient"
}

// For returns the node that the client believes to be the primary for key.
func (r *Router) For(ctx context.Context, key string) (Node, error) {
	if r.single != nil {
		return r.single, nil
	}
	if r.slotsKnown.Load() {
		return r.cluster.MasterForKey(ctx, key)
	}

	// The cluster client first has to ask a server for the slots, which may block.
	n, err := withTimeout(ctx, r, func(ctx context.Context) (Node, error) {
		return r.cluster.MasterForKey(ctx, key)
	})
	if err != nil {
		return nil, err
	}

	r.slotsKnown.Store(true)
	return n, nil
}

// All returns the primaries, sorted by address. It asks a cluster afresh each time.
//
// go-redis goes on listing a dead primary after its replica has taken over. All therefore leaves out
// a node that does not answer, provided that the other nodes account for every key.
func (r *Router) All(ctx context.Context) ([]Info, error) {
	if r.single != nil {
		return []Info{{Node: r.single}}, nil
	}
	return withTimeout(ctx, r, r.listPrimaries)
}

func (r *Router) listPrimaries(ctx context.Context) ([]Info, error) {
	var (
		mu        sync.Mutex // ForEachMaster calls its function concurrently.
		primaries []Info
		nodeErr   error // the error of a node that was left out
	)
	err := r.cluster.ForEachMaster(ctx, func(ctx context.Context, n *redis.Client) error {
		shard, err := r.shardOf(ctx, n)

		mu.Lock()
		defer mu.Unlock()

		if err != nil {
			nodeErr = err
		} else {
			primaries = append(primaries, Info{Node: n, Shard: shard})
		}
		return nil
	})
	if err != nil {
		return nil, err
	}

	// If a slot is migrating and no node that answered is importing, some of its keys may be on a
	// node that was left out.
	whole := CombineShards(primaries)
	keysMayBeMissing := whole.Slots < ClusterSlots || (whole.Migrating && !whole.Importing)
	if nodeErr != nil && keysMayBeMissing {
		return nil, nodeErr
	}
	if len(primaries) == 0 {
		return nil, errors.New("the cluster has no primary")
	}

	slices.SortFunc(primaries, func(a, b Info) int {
		return strings.Compare(a.Node.Options().Addr, b.Node.Options().Addr)
	})
	return primaries, nil
}

// shardOf asks a node of a Redis Cluster about itself. It allows only a part of the timeout, so that
// a dead node does not use up the time of the whole listing.
func (r *Router) shardOf(ctx context.Context, n Node) (Shard, error) {
	if !r.IsRedisCluster() {
		return Shard{}, nil
	}

	ctx, cancel := context.WithTimeoutCause(ctx, r.timeout/4, ErrTimeout)
	defer cancel()

	return CallNode(ctx, r, n, func(ctx context.Context, n Node) (Shard, error) {
		text, err := n.ClusterNodes(ctx).Result()
		if err != nil {
			return Shard{}, err
		}
		return ParseShard(text)
	})
}
