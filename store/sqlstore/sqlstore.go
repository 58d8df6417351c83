// Package sqlstore keeps sessions and their values in PostgreSQL, MySQL or SQLite.
//
// Open a [database/sql.DB] with a driver of your choice, pass it to [New], and call [Store.Migrate]
// to create the tables. The store has no cache: reading a session takes one indexed query, and a
// revoke takes effect everywhere as soon as it commits. docs/sql.md explains how to run it.
//
// The package imports no driver. Of sessiongate it imports only store and its internal packages.
package sqlstore

import (
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultPrefix  = "sessiongate_"
	defaultTimeout = 5 * time.Second

	// defaultConnections is how many connections the store may use at once, unless the pool has a
	// higher limit.
	defaultConnections = 32
)

// Options configures a [Store]. The zero value is ready to use.
type Options struct {
	// Prefix begins the name of every table and index. It has up to 32 ASCII letters, digits and
	// underscores, and must not begin with a digit or with "sqlite_". The default is "sessiongate_".
	Prefix string

	// Timeout limits how long each call waits for the database, including any retries. For a
	// write that waits behind others for the same identity, session or visitor, it starts again
	// whenever the database answers one of those. Such a write may wait for up to a minute.
	//
	// Timeout does not apply to [Store.Migrate]. The default is five seconds.
	Timeout time.Duration
}

// A Store is a [store.ValueStore] in an SQL database. Create one with [New].
// A Store is safe for concurrent use, and any number of processes can share its tables.
type Store struct {
	db      *sql.DB
	dialect *dialect
	prefix  string
	timeout time.Duration

	// profile is nil until the first call has inspected the server.
	profile atomic.Pointer[serverProfile]

	// statements caches the results of [Store.expand], by template.
	statements sync.Map

	// connSlots limits the connections in use, so that a burst of calls cannot open more of them
	// than the server allows.
	connSlots semaphore

	// queues makes writes that need the same lock wait before they take a connection.
	queues writeQueues

	// writerSlot lets one transaction run at a time. Only an embedded database needs it.
	writerSlot semaphore

	schemaChecked atomic.Bool
	closed        atomic.Bool

	// autocommitIsOff is set once a connection has turned out to have autocommit off.
	autocommitIsOff atomic.Bool

	// nextPrune is when expired rows are next due to be deleted, in Unix milliseconds.
	nextPrune atomic.Int64

	watchers watchers
}

// New returns a store that keeps its data in db, which must be a database of the given dialect.
// New does no I/O. Unless the tables already exist, call [Store.Migrate] before using the store.
func New(db *sql.DB, d Dialect, opts Options) (*Store, error) {
	prefix := cmp.Or(opts.Prefix, defaultPrefix)

	switch {
	case db == nil:
		return nil, errors.New("sqlstore: the database is nil")
	case dialects[d] == nil:
		return nil, errors.New("sqlstore: the Dialect is not Postgres, MySQL or SQLite")
	case !isValidPrefix(prefix):
		return nil, fmt.Errorf("sqlstore: Options.Prefix %.40q must be up to 32 letters, digits and _, "+
			"and not begin with a digit or sqlite_", prefix)
	case opts.Timeout < 0:
		return nil, errors.New("sqlstore: Options.Timeout is negative")
	}

	connections := max(defaultConnections, db.Stats().MaxOpenConnections)
	return &Store{
		db:         db,
		dialect:    dialects[d],
		prefix:     prefix,
		timeout:    cmp.Or(opts.Timeout, defaultTimeout),
		connSlots:  make(semaphore, connections),
		writerSlot: make(semaphore, 1),
	}, nil
}

var prefixPattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,31}$`)

// isValidPrefix reports whether prefix can be put into a statement without quoting.
func isValidPrefix(prefix string) bool {
	reservedBySQLite := strings.HasPrefix(strings.ToLower(prefix), "sqlite_")
	return prefixPattern.MatchString(prefix) && !reservedBySQLite
}

// Close ends all watches, and stops the goroutine that polls for them. Later calls on the store fail.
// Close leaves the database open, and always returns nil.
func (s *Store) Close() error {
	s.closed.Store(true)
	s.watchers.close()
	return nil
}
