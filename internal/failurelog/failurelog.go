// Package failurelog logs the failures that a request's user is not told about, without letting
// an outage flood the log. It imports only the standard library.
package failurelog

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"
)

// interval is the least time between two lines from one [Source].
const interval = 10 * time.Second

// A Source is something that can fail, such as the store or one of the application's callbacks.
// Its text is the message of the lines that are logged for it. That text must never come from a
// request or an error, because a [Log] remembers each source that it has seen.
type Source string

// A Log writes at most one line in ten seconds for each [Source], so that one that keeps failing
// cannot hide another. It is safe for concurrent use.
type Log struct {
	logger *slog.Logger

	mu     sync.Mutex
	limits map[Source]limit
}

// limit is the state of one source's rate limit.
type limit struct {
	quietUntil time.Time
	unlogged   int
}

// New returns a Log that writes to logger. If logger is nil, each line goes to whatever
// [slog.Default] returns at the time.
func New(logger *slog.Logger) *Log {
	return &Log{
		logger: logger,
		limits: map[Source]limit{},
	}
}

// Error logs that source has failed with err. It logs nothing if the caller has given up, as
// [CallerError] defines it, because the source may then be working well.
func (l *Log) Error(ctx context.Context, source Source, err error) {
	if CallerError(ctx, err) != nil {
		return
	}

	unlogged, ok := l.admit(source)
	if !ok {
		return
	}

	l.currentLogger().ErrorContext(ctx, string(source), "error", err, "unlogged", unlogged)
}

// Warn logs advice about the application's settings. It has no limit, so call it only at start-up.
func (l *Log) Warn(message string) {
	l.currentLogger().Warn(message)
}

func (l *Log) currentLogger() *slog.Logger {
	if l.logger == nil {
		return slog.Default()
	}
	return l.logger
}

// admit reports whether a failure of source is to be logged. If it is, admit also returns how
// many of that source's failures have been left out since its last line.
func (l *Log) admit(source Source) (unlogged int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()

	now := time.Now()
	current := l.limits[source]
	if now.Before(current.quietUntil) {
		current.unlogged++
		l.limits[source] = current
		return 0, false
	}

	l.limits[source] = limit{quietUntil: now.Add(interval)}
	return current.unlogged, true
}

// CallerError tells a failure from a call that was given up. It returns [context.Canceled] if the
// caller has gone away, and [context.DeadlineExceeded] if err only says that the caller's own
// deadline has passed. Otherwise it returns nil, and err is a real failure.
func CallerError(ctx context.Context, err error) error {
	if errors.Is(ctx.Err(), context.Canceled) {
		return context.Canceled
	}

	// The clock is asked instead of ctx.Err, because a connection can time out at the deadline
	// just before the context notices it.
	deadline, hasDeadline := ctx.Deadline()
	if hasDeadline && !time.Now().Before(deadline) && isTimeout(ctx, err) {
		return context.DeadlineExceeded
	}
	return nil
}

func isTimeout(ctx context.Context, err error) bool {
	return errors.Is(err, context.DeadlineExceeded) ||
		errors.Is(err, os.ErrDeadlineExceeded) ||
		errors.Is(err, context.Cause(ctx))
}
