package redisstore

import (
	"context"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/store/redisstore/internal/primary"
)

// A scanPlan says which servers a listing of all sessions has to scan.
type scanPlan struct {
	// primaries has the servers in the order in which to scan them.
	primaries []primary.Info

	// fingerprint changes when a server restarts or is replaced, and when a slot moves.
	fingerprint uint32
}

// planScan asks the servers about themselves, and returns the plan for scanning them.
func (s *Store) planScan(ctx context.Context) (scanPlan, error) {
	primaries, err := s.router.All(ctx)
	if err != nil {
		return scanPlan{}, err
	}

	checksum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	for _, p := range primaries {
		runID, err := s.runID(ctx, p.Node)
		if err != nil {
			return scanPlan{}, err
		}
		checksum.Write([]byte(runID + p.Layout))
	}

	slices.SortStableFunc(primaries, func(a, b primary.Info) int {
		return scanOrder(a) - scanOrder(b)
	})
	return scanPlan{primaries: primaries, fingerprint: checksum.Sum32()}, nil
}

// runID returns the random id that a Redis process has for as long as it runs. It returns "" if
// Redis refuses the INFO command, since a listing can do without the id.
func (s *Store) runID(ctx context.Context, n primary.Node) (string, error) {
	info, err := primary.CallNode(ctx, s.router, n, func(ctx context.Context, n primary.Node) (string, error) {
		return n.Info(ctx, "server").Result()
	})
	if err != nil && !primary.IsReply(err) {
		return "", err
	}

	_, rest, _ := strings.Cut(info, "run_id:")
	runID, _, _ := strings.Cut(rest, "\n")
	return runID, nil
}

// scanOrder ranks a node that is giving keys away before one that is receiving keys. A key that
// moves during the listing may then be seen twice, but is not missed.
func scanOrder(p primary.Info) int {
	switch {
	case p.Migrating && !p.Importing:
		return -1
	case p.Importing && !p.Migrating:
		return 1
	default:
		return 0
	}
}
