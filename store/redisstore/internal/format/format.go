package format

import "time"

const formatVersion = 1

// Lease is how long a cache may answer after it last proved itself up to date, and so
// how long a writer waits. It is part of the format, because both must agree on it.
const Lease = 100 * time.Millisecond
