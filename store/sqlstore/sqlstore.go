// Package sqlstore keeps sessions and their values in PostgreSQL, MySQL or SQLite. It has no cache: a
// read is one indexed query, and a revoke holds as soon as it commits. docs/sql.md has the
// set-up.
//
// It imports database/sql and no driver, and of sessiongate only store and its internal packages.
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

// Options configures a [Store]. The zero value works.
type Options struct {
	// Prefix begins the name of every table and index: up to 32 letters, digits and
	// underscores, the first no digit. The default is "sessiongate_".
	Prefix string

	// Timeout bounds each call's wait for the database, retries included. The default is 5s.
	Timeout time.Duration
}

// Store is a [store.ValueStore] in an SQL database. Make one with [New].
type Store struct {
	db      *sql.DB
	dialect *dialect
	prefix  string
	timeout time.Duration

	statements sync.Map // each text, to what it is in the dialect
	// inUse holds a token for each call in progress, so that a burst cannot open more
	// connections than the server has. writing does so for a database with one writer.
	inUse, writing chan struct{}

	schemaChecked, closed atomic.Bool
	autocommitIsOff       atomic.Bool
	nextPrune             atomic.Int64 // in Unix milliseconds
	watchers              watchers
}

const defaultConnections = 32

var (
	prefixPattern = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,31}$`)
	errClosed     = errors.New("the store is closed")
)

// New returns a store that uses db, and does no I/O. Call [Store.Migrate] before using it.
func New(db *sql.DB, d Dialect, opts Options) (*Store, error) {
	prefix := cmp.Or(opts.Prefix, "sessiongate_")
	switch {
	case db == nil:
		return nil, errors.New("sqlstore: the database is nil")
	case dialects[d] == nil:
		return nil, errors.New("sqlstore: the Dialect is not Postgres, MySQL or SQLite")
	case !prefixPattern.MatchString(prefix) || strings.HasPrefix(strings.ToLower(prefix), "sqlite_"):
		return nil, fmt.Errorf("sqlstore: Options.Prefix %.40q must be up to 32 letters, digits and _, and not begin with a digit or sqlite_", prefix)
	case opts.Timeout < 0:
		return nil, errors.New("sqlstore: Options.Timeout is negative")
	}
	return &Store{
		db: db, dialect: dialects[d], prefix: prefix, timeout: cmp.Or(opts.Timeout, 5*time.Second),
		inUse: make(chan struct{}, max(defaultConnections, db.Stats().MaxOpenConnections)), writing: make(chan struct{}, 1),
	}, nil
}

// Close stops the store's goroutine and leaves the database open. Later calls on the store fail.
func (s *Store) Close() error {
	s.closed.Store(true)
	s.watchers.close()
	return nil
}
