package format

import "time"

// formatVersion is the first byte of a pointer, of a cursor, and of the field of a replaced token.
const formatVersion = 1

// Lease is how long a cache may go on answering after it last proved that it was up to date. It is
// therefore also how long a writer waits for a cache that does not confirm a change. It is part of
// the format, because readers and writers of all releases must agree on it.
const Lease = 100 * time.Millisecond
