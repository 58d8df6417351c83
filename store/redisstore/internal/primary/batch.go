package primary

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// maxQueued is the number of reads that fit into a server's queue. Further readers block.
	maxQueued = 4096

	// fastAnswer is how soon a server must have answered for the next read to be sent inline.
	fastAnswer = time.Millisecond

	// An inline read waits for a tenth of the Router's timeout, but no longer than maxInlineWait.
	// If that is less than minInlineWait, no read is sent inline.
	minInlineWait = 10 * time.Millisecond
	maxInlineWait = 100 * time.Millisecond
)

// A batcher holds the state of the reads from one server.
//
// A read that has the server to itself is sent inline, on its caller's goroutine. Other reads go
// into a queue, from which a worker sends all that are waiting as one pipeline. No two reads share a
// reply, so no read can get an answer from before it began.
type batcher struct {
	queue   chan *read
	workers chan struct{} // holds a token for each running worker

	// idleReads has reads to use again. Only a read that was answered is put here, because a worker
	// may still hold any other.
	idleReads sync.Pool

	readers     atomic.Int32 // the number of reads in progress
	answersFast atomic.Bool  // whether the latest pipeline succeeded within fastAnswer

	// These belong to the reader that found no other read in progress.
	inlineContext context.Context
	cancelInline  context.CancelFunc
}

func newBatcher() batcher {
	return batcher{
		queue:   make(chan *read, maxQueued),
		workers: make(chan struct{}, maxWorkers),
	}
}

// A read is one command that changes nothing, on its way through a batcher.
type read struct {
	caller context.Context
	key    string
	cmd    redis.Cmder

	done      chan error  // receives the result of the pipeline that carried cmd
	timeout   *time.Timer // runs only while the read is waiting for a worker
	abandoned atomic.Bool // whether the caller has given up
}

func (b *batcher) newRead(ctx context.Context, key string, cmd redis.Cmder) *read {
	rd, ok := b.idleReads.Get().(*read)
	if !ok {
		rd = &read{done: make(chan error, 1), timeout: time.NewTimer(time.Hour)}
		rd.timeout.Stop()
	}

	rd.caller = ctx
	rd.key = key
	rd.cmd = cmd
	return rd
}

func (b *batcher) recycle(rd *read) {
	rd.caller = nil
	rd.cmd = nil
	b.idleReads.Put(rd)
}

// read runs cmd on the server. If it returns an error, the caller must not look at cmd, because a
// worker may still write to it.
func (s *server) read(ctx context.Context, deadline time.Time, key string, cmd redis.Cmder) error {
	rd := s.newRead(ctx, key, cmd)

	readers := s.readers.Add(1)
	defer s.readers.Add(-1)

	answered := false
	if readers == 1 {
		answered = s.sendInline(rd, deadline)
	}
	if !answered {
		if err := s.sendQueued(rd, deadline); err != nil {
			rd.abandoned.Store(true)
			return err
		}
	}

	s.recycle(rd)
	return cmd.Err()
}

// sendInline tries to send rd on the caller's goroutine, which saves the switch to a worker and
// back. It reports whether the read was answered.
//
// The caller cannot interrupt an inline read. It is therefore tried only while Redis answers
// quickly, and it gives up early enough that a worker can still send the read in time.
func (s *server) sendInline(rd *read, deadline time.Time) (answered bool) {
	// A client that the application has wrapped cannot be made to obey deadlines.
	_, obeysDeadlines := s.node.(*redis.Client)
	if !obeysDeadlines || !s.answersFast.Load() {
		return false
	}

	now := time.Now()
	limit := min(s.router.timeout/10, maxInlineWait)
	if limit < minInlineWait || deadline.Sub(now) < 5*limit {
		return false
	}

	select {
	case s.readConns <- struct{}{}:
		defer func() { <-s.readConns }()
	default:
		return false
	}

	if err := s.send(s.sharedContext(now, limit), []*read{rd}); err != nil {
		return false
	}

	err := rd.cmd.Err()
	return err == nil || errors.Is(err, redis.Nil)
}

// sharedContext returns a context that ends limit after now, or a little later. Consecutive inline
// reads share it, because a timer for each would be a noticeable part of a round trip on loopback.
func (s *server) sharedContext(now time.Time, limit time.Duration) context.Context {
	if s.inlineContext != nil {
		deadline, _ := s.inlineContext.Deadline()
		if deadline.Sub(now) >= limit {
			return s.inlineContext
		}
		s.cancelInline()
	}

	s.inlineContext, s.cancelInline = context.WithTimeout(s.router.untilClose, limit+minInlineWait)
	return s.inlineContext
}

// sendQueued hands rd to a worker, and waits for the answer until the deadline.
func (s *server) sendQueued(rd *read, deadline time.Time) error {
	rd.timeout.Reset(time.Until(deadline))
	defer rd.timeout.Stop()

	// The queue usually has room. If it is full, the loop below waits for room as well as for the
	// deadline. fullQueue is nil, which disables its case, once rd is in the queue.
	var fullQueue chan *read
	select {
	case s.queue <- rd:
		s.startWorker()
	default:
		fullQueue = s.queue
	}

	for {
		select {
		case fullQueue <- rd:
			fullQueue = nil
			s.startWorker()
		case err := <-rd.done:
			return err
		case <-rd.timeout.C:
			if arrivesLate(rd.done, s.router.timeout) {
				return <-rd.done
			}
			return ErrTimeout
		case <-rd.caller.Done():
			return context.Cause(rd.caller)
		}
	}
}

// send sends the reads as one pipeline, with the deadline of ctx, and checks that the server is a
// primary. It returns an error only if the whole batch has failed.
func (s *server) send(ctx context.Context, batch []*read) error {
	began := time.Now()
	ctx = &tracedContext{Context: ctx, caller: batch[0].caller}

	pipe := s.client(began).Pipeline()
	checkRole := RequirePrimary(ctx, pipe, batch[0].key)
	for _, rd := range batch {
		// The command may still have the error of an inline attempt.
		rd.cmd.SetErr(nil)

		// Process only adds the command to the pipeline, which cannot fail.
		_ = pipe.Process(ctx, rd.cmd)
	}

	err := execute(ctx, pipe)
	if err == nil {
		err = checkRole()
	}

	s.answersFast.Store(err == nil && time.Since(began) < fastAnswer)
	return err
}

// A tracedContext takes its values, such as a trace, from the context of a caller. It takes its
// deadline from another context, so that one caller who gives up does not end a whole batch.
type tracedContext struct {
	context.Context
	caller context.Context
}

func (c *tracedContext) Value(key any) any {
	return c.caller.Value(key)
}
