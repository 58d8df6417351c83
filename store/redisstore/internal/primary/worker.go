package primary

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// maxWorkers is the number of workers for each server. With two, one can fill its pipeline
	// while the other waits for Redis.
	maxWorkers = 2

	// maxPipeline is the number of reads that a worker sends at once.
	maxPipeline = 1024

	// workerLifetime is how long a worker runs. It then ends, so that a server that is not in use
	// costs no goroutines.
	workerLifetime = time.Second
)

// startWorker starts a worker, unless the server already has maxWorkers of them.
func (s *server) startWorker() {
	select {
	case s.workers <- struct{}{}:
		s.router.Go(s.work)
	default:
	}
}

// releaseWorker frees the place of a worker, and starts another worker if reads are waiting.
func (s *server) releaseWorker() {
	<-s.workers
	if len(s.queue) > 0 {
		s.startWorker()
	}
}

// work sends the reads in the queue, one batch after another.
func (s *server) work(untilClose context.Context) {
	release := sync.OnceFunc(s.releaseWorker)
	defer release()

	lifetime := time.NewTimer(workerLifetime)
	defer lifetime.Stop()

	var batch []*read
	for {
		select {
		case first := <-s.queue:
			batch = append(batch[:0], first)
		case <-lifetime.C:
			return
		case <-untilClose.Done():
			return
		}

		s.readConns <- struct{}{}
		batch = s.fillBatch(batch)

		// If the answer is slow, the connection may be dead. The worker then gives up its place, so
		// that a new worker can send the later reads on another connection.
		stuck := time.AfterFunc(s.router.timeout/10, release)
		s.answer(untilClose, batch)
		<-s.readConns

		keptItsPlace := stuck.Stop()
		if !keptItsPlace {
			return
		}
	}
}

// fillBatch adds the reads that are waiting in the queue to batch. It leaves out those whose callers
// have given up.
func (s *server) fillBatch(batch []*read) []*read {
	queueIsEmpty := false
	for !queueIsEmpty && len(batch) < maxPipeline {
		select {
		case rd := <-s.queue:
			batch = append(batch, rd)
		default:
			queueIsEmpty = true
		}
	}

	return slices.DeleteFunc(batch, func(rd *read) bool { return rd.abandoned.Load() })
}

// answer sends a batch, and wakes its callers.
func (s *server) answer(ctx context.Context, batch []*read) {
	if len(batch) == 0 {
		return
	}

	ctx, cancel := context.WithTimeout(ctx, s.router.socketTimeout())
	defer cancel()

	err := s.send(ctx, batch)
	for _, rd := range batch {
		rd.done <- err
	}
}
