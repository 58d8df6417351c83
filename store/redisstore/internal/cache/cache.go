// Package cache keeps sessions in the memory of the process, and makes sure that it never answers
// with a session as it was before a change whose writer has returned.
//
// A [Log] is told of every change that is announced, and holds the lease: the time until which it
// may assume that it has missed no such change. [Records] and [Watchers] rely on what they have
// read only while the Log has a lease and knows of no change to it. docs/lease.md explains
// why that is enough.
//
// The package does no I/O, so it can be tested without Redis. It may import store and format.
package cache

import (
	"context"
	"math"
	"time"
	"unsafe"

	"github.com/maypok86/otter/v2"

	"github.com/sessiongate/sessiongate/store"
)

// Records is a cache of decoded records, by the hash of their tokens. It does not remember that a
// token was not found, so made-up tokens cannot push out real ones.
//
// An entry is not removed when its session changes. Instead it is checked against the [Log] each
// time that it is used.
type Records struct {
	changes *Log
	entries *otter.Cache[[32]byte, *entry]
}

// An entry is one cached record.
type entry struct {
	freshness
	record store.Record
	bytes  uint32 // an estimate of the memory that the entry takes
}

// otterOverhead is the number of bytes that otter needs for one entry: its node, its slot in the
// table, and its share of the frequency sketch.
const otterOverhead = 192

// NewRecords returns a cache that takes at most limit bytes.
func NewRecords(changes *Log, limit int64) *Records {
	entries := otter.Must(&otter.Options[[32]byte, *entry]{
		// An eighth of the limit is left for the Log and for the Manager's verified cookies.
		MaximumWeight: uint64(limit - limit/8),
		Weigher:       func(_ [32]byte, e *entry) uint32 { return e.bytes },

		// Maintenance runs on the caller's goroutine, so that the cache starts no goroutines.
		Executor: func(fn func()) { fn() },
	})
	return &Records{changes: changes, entries: entries}
}

// Get returns the token's record if it is cached and known to be up to date at now. Otherwise it
// returns nil.
func (c *Records) Get(token store.TokenKey, now Moment) *store.Record {
	// The lease must be checked first. A lease that is renewed after the entry has been checked
	// could cover a change that the check did not see.
	if !c.changes.leased(now) {
		return nil
	}

	e, ok := c.entries.GetIfPresent(token.Hash)
	if !ok || !c.changes.unchanged(&e.freshness, now) {
		return nil
	}

	c.changes.need(now)
	return &e.record
}

// Await is like [Records.Get], but for when the lease has lapsed. The next heartbeat will prove
// that the cache was up to date when the request began. So if the token has an entry that may still
// be good, Await waits for that heartbeat, but for not much longer than limit.
func (c *Records) Await(
	ctx context.Context, token store.TokenKey, began Moment, limit time.Duration,
) *store.Record {
	e, ok := c.entries.GetIfPresent(token.Hash)
	if !ok || !c.changes.unchanged(&e.freshness, began) {
		return nil
	}

	// If the instance is quiet, this makes it send the heartbeat at once.
	c.changes.need(Now())
	c.changes.awaitLease(ctx, began, limit)

	// The wait may have failed, or a change may have arrived during it, so check everything again.
	return c.Get(token, began)
}

// Put adds a record to the cache. The caller must have taken m before it began to read the record.
// encodedSize is the length of the stored form from which the record was decoded.
func (c *Records) Put(record *store.Record, encodedSize int, m Mark) {
	// A record that is read while there is no subscription could never be used.
	if !c.changes.listening.Load() {
		return
	}

	// The session's next request will want the lease.
	c.changes.need(Now())

	e := &entry{record: *record, bytes: entrySize(&record.Session, encodedSize)}
	e.init(m)
	e.record.Cached = true
	c.entries.Set(record.Token.Hash, e)
}

// entrySize estimates the memory that the entry for a session takes. The session's strings and
// traits point into its stored form, so they are included in encodedSize.
func entrySize(s *store.Session, encodedSize int) uint32 {
	size := int(unsafe.Sizeof(entry{})) + encodedSize
	size += len(s.Methods) * int(unsafe.Sizeof(store.Method{}))
	size += len(s.Devices) * int(unsafe.Sizeof(store.Device{}))

	// The allocator rounds sizes up.
	size += size / 8
	size += otterOverhead

	return uint32(min(size, math.MaxInt32))
}

// Drop removes the token's record from the cache.
func (c *Records) Drop(token store.TokenKey) {
	c.entries.Invalidate(token.Hash)
}

// Empty removes all records, to free their memory.
func (c *Records) Empty() {
	c.entries.InvalidateAll()
}

// Size returns an estimate of the number of cached records, and of the memory that they take.
func (c *Records) Size() (entries int, bytes int64) {
	return c.entries.EstimatedSize(), int64(c.entries.WeightedSize())
}
