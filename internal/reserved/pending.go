package reserved

import (
	"strconv"
	"time"
)

// PendingUntil reports whether a stored session is a login that waits for its second factor. If it
// is, it also returns when the wait ends. A time that cannot be read is returned as zero, which has
// passed.
func PendingUntil(extra string) (deadline time.Time, isPending bool) {
	if extra == "" {
		return time.Time{}, false
	}

	f, _ := parseFields(memberText(extra))
	if f.pendingUntil == "" {
		return time.Time{}, false
	}

	millis, err := strconv.ParseInt(f.pendingUntil, 10, 64)
	if err != nil {
		return time.Time{}, true
	}
	return time.UnixMilli(millis).UTC(), true
}

// WithPending returns a stored session's Extra, marked as pending until deadline.
func WithPending(extra string, deadline time.Time) string {
	f := fieldsOrUsual(extra)
	f.pendingUntil = strconv.FormatInt(deadline.UnixMilli(), 10)
	return f.into(extra)
}

// WithoutPending returns a stored session's Extra as it would be if it had never been pending.
func WithoutPending(extra string) string {
	f := fieldsOrUsual(extra)
	f.pendingUntil = ""

	// A session without the member is quicker to check.
	if f == (Lifetime{}).fields() {
		return Strip(extra)
	}
	return f.into(extra)
}

// IsPending reports whether the application's copy of a session waits for its second factor.
func IsPending(extra string) bool {
	return string(memberValue(extra)) == pendingMark
}
