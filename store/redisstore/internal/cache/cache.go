// Package cache keeps the promise: once a change has been announced and its writer has
// waited, no cache gives the old answer. A [Log] learns what has changed and holds the
// lease; [Records] and [Watchers] trust nothing without it.
//
// It does no I/O, so it can be tested without Redis. It may import store and format.
package cache

import (
	"context"
	"math"
	"time"
	"unsafe"

	"github.com/maypok86/otter/v2"

	"github.com/sessiongate/sessiongate/store"
)

// Records holds decoded records by token hash. It holds no misses, so made-up tokens
// cannot push out real ones. Entries are not removed when their sessions change:
// each is checked against the change log whenever it is used.
type Records struct {
	changes *Log
	entries *otter.Cache[[32]byte, *cached]
}

type cached struct {
	evidence
	record store.Record
	bytes  uint32
}

// otterOverhead covers otter's node, table slot and frequency sketch for one entry.
const otterOverhead = 192

// NewRecords returns a cache of at most limit bytes.
func NewRecords(changes *Log, limit int64) *Records {
	return &Records{changes, otter.Must(&otter.Options[[32]byte, *cached]{
		// An eighth is left for the change log and the Manager's verified cookies.
		MaximumWeight: uint64(limit - limit/8),
		Weigher:       func(_ [32]byte, c *cached) uint32 { return c.bytes },
		Executor:      func(fn func()) { fn() }, // no goroutines
	})}
}

// Get returns nil unless the record is known to be current at now.
func (c *Records) Get(token store.TokenKey, now Moment) *store.Record {
	if !c.changes.leased(now) {
		return nil
	}
	if entry, ok := c.entries.GetIfPresent(token.Hash); ok && c.changes.unchanged(&entry.evidence, now) {
		return &entry.record
	}
	return nil
}

// Await is Get for when the lease has lapsed. A later heartbeat proves the cache current as of
// began, so if the token has an entry, it waits for one for about limit at most.
func (c *Records) Await(ctx context.Context, token store.TokenKey, began Moment, limit time.Duration) *store.Record {
	if entry, ok := c.entries.GetIfPresent(token.Hash); !ok || !c.changes.unchanged(&entry.evidence, began) {
		return nil
	}
	c.changes.awaitLease(ctx, began, limit)
	return c.Get(token, began)
}

// Put keeps a record that was decoded from encodedSize bytes, read after m was taken.
func (c *Records) Put(record *store.Record, encodedSize int, m Mark) {
	if !c.changes.listening.Load() {
		return
	}
	s := &record.Session
	size := int(unsafe.Sizeof(cached{})) + encodedSize + len(s.Identity.Traits) +
		len(s.Methods)*int(unsafe.Sizeof(store.Method{})) + len(s.Devices)*int(unsafe.Sizeof(store.Device{}))
	size += size/8 + otterOverhead // the allocator rounds sizes up
	entry := &cached{record: *record, bytes: uint32(min(size, math.MaxInt32))}
	entry.init(m)
	entry.record.Cached = true
	c.entries.Set(record.Token.Hash, entry)
}

// Drop forgets a token.
func (c *Records) Drop(token store.TokenKey) { c.entries.Invalidate(token.Hash) }

// Empty frees the memory of every record.
func (c *Records) Empty() { c.entries.InvalidateAll() }

// Size is an estimate.
func (c *Records) Size() (entries int, bytes int64) {
	return c.entries.EstimatedSize(), int64(c.entries.WeightedSize())
}
