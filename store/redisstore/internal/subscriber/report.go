package subscriber

import (
	"cmp"
	"context"
	"log/slog"
	"time"
)

// Report judges the lease by samplesPerReport samples, which it takes sampleEvery apart.
const (
	sampleEvery      = 100 * time.Millisecond
	samplesPerReport = 15
)

// Report logs a warning when the lease is missing most of the time, and a message when it is back.
// It does not mention a brief lapse. It also logs, once, that Redis refuses to track keys.
// It returns when ctx ends.
func (s *Subscriber) Report(ctx context.Context) {
	ticker := time.NewTicker(sampleEvery)
	defer ticker.Stop()

	warned := false
	mentionedTracking := false
	for {
		samples, ok := s.sampleLease(ctx, ticker)
		if !ok {
			return
		}

		log := cmp.Or(s.Logger, slog.Default())
		mostlyMissing := samples.missing > samplesPerReport/2 && samples.cause != nil
		switch {
		case !warned && mostlyMissing:
			warned = true
			log.Warn("redisstore: there is no lease, so every read waits for Redis", "error", samples.cause)
		case warned && samples.missing == 0:
			warned = false
			log.Info("redisstore: the lease is back")
		}

		trackingErr := s.trackingErr.Load()
		if !mentionedTracking && trackingErr != nil && *trackingErr != nil {
			mentionedTracking = true
			log.Info("redisstore: Redis refuses CLIENT TRACKING, so cached sessions are read again every 9 s",
				"error", *trackingErr)
		}
	}
}

// leaseSamples sums up the samples for one report.
type leaseSamples struct {
	missing int   // the number of samples that found no lease
	cause   error // the latest reason that was given for that
}

// sampleLease looks at the lease on each of the next samplesPerReport ticks. It returns false if ctx
// ends first.
func (s *Subscriber) sampleLease(ctx context.Context, ticker *time.Ticker) (leaseSamples, bool) {
	var samples leaseSamples
	for range samplesPerReport {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return leaseSamples{}, false
		}

		leased, why := s.Changes.Status()
		if !leased {
			samples.missing++
			samples.cause = cmp.Or(why, samples.cause)
		}
	}
	return samples, true
}
