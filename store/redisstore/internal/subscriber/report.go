package subscriber

import (
	"cmp"
	"context"
	"log/slog"
	"time"
)

const (
	sampleEvery      = 100 * time.Millisecond
	samplesPerReport = 15
)

// Report tells the operator, until ctx ends, when the lease is missing most of the time
// and when it is back. A brief lapse is not worth a line.
func (s *Subscriber) Report(ctx context.Context) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()
	for warned, mentionedTracking := false, false; ; {
		var missing int
		var cause error
		for range samplesPerReport {
			select {
			case <-ticker.C:
			case <-ctx.Done():
				return
			}
			if leased, why := s.Changes.Status(); !leased {
				missing, cause = missing+1, cmp.Or(why, cause)
			}
		}
		log := cmp.Or(s.Logger, slog.Default())
		switch {
		case !warned && missing > samplesPerReport/2 && cause != nil:
			warned = true
			log.Warn("redisstore: there is no lease, so every read waits for Redis", "error", cause)
		case warned && missing == 0:
			warned = false
			log.Info("redisstore: the lease is back")
		}
		if why := s.untracked.Load(); why != nil && *why != nil && !mentionedTracking {
			mentionedTracking = true
			log.Info("redisstore: Redis refuses CLIENT TRACKING, so cached sessions are read again every 9 s", "error", *why)
		}
	}
}
