package sqlstore

import (
	"time"

	"github.com/sessiongate/sessiongate/store/internal/record"
)

// clockTolerance is how far the database's clock may seem to lag before the store goes by it.
// Every reading of that clock is a little old when it arrives.
const clockTolerance = time.Second

// earlierClock returns this machine's time, unless the database's time is well behind it.
// Judging expiry by the earlier clock means that one clock that runs fast ends nobody's session.
func earlierClock(databaseMillis int64) time.Time {
	localNow := time.Now()
	databaseNow := time.UnixMilli(databaseMillis)

	if localNow.Sub(databaseNow) > clockTolerance {
		return databaseNow
	}
	return localNow
}

// expiryMillis returns t for a keep_until column. It rounds up, so that no row expires early.
func expiryMillis(t time.Time) int64 {
	return int64(record.CeilMillis(t))
}
