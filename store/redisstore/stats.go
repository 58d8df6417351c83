package redisstore

// Stats describes the state of a [Store] at one moment, for dashboards and health checks. Its
// counts start at zero when the Store is created.
type Stats struct {
	// Hits is the number of look-ups by token that the cache answered, and Misses is the number
	// that went to Redis.
	Hits, Misses uint64

	// Entries is an estimate of the number of sessions in the cache.
	Entries int

	// Bytes is an estimate of the memory that those sessions take.
	Bytes int64

	// Leased reports whether the store holds a lease, and so may use its cache without waiting
	// for Redis. It stays true while an idle store lets its lease lapse on purpose, for as long as
	// the store's occasional heartbeats show that it would get the lease back in one round trip.
	Leased bool

	// LeaseError says why the store has no lease. It is nil while Leased is true, and also until
	// the first attempt to get one has ended.
	LeaseError error

	// EarlyWrites is the number of revokes and other changes to sessions that returned as soon as
	// every instance had confirmed them. WaitedWrites is the number that instead had to wait for
	// the leases to expire.
	EarlyWrites, WaitedWrites uint64

	// WaitReason says why the latest of the WaitedWrites had to wait. It is nil if there has been
	// none.
	WaitReason error
}

// Stats returns the store's counts and the state of its lease. It sends nothing to Redis.
func (s *Store) Stats() Stats {
	leased, leaseErr := s.changes.Status()
	stats := Stats{
		Hits:         s.hits.Load(),
		Misses:       s.misses.Load(),
		Leased:       leased,
		LeaseError:   wrapError(leaseErr),
		EarlyWrites:  s.earlyWrites.Load(),
		WaitedWrites: s.waitedWrites.Load(),
	}

	waitReason := s.lastWaitReason.Load()
	if waitReason != nil {
		stats.WaitReason = *waitReason
	}

	if s.cache != nil {
		stats.Entries, stats.Bytes = s.cache.Size()
	}
	return stats
}
