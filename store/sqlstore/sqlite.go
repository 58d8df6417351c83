package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
)

var sqlite = &dialect{
	keyType:   "BLOB",
	bytesType: "BLOB",

	// The Unix epoch is Julian day 2440587.5.
	now: "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",

	lowestID: "MIN(id)",

	// SQLite has no standby, so every connection is on the primary.
	connState: "0",

	embedded: true,

	begin:    beginSQLite,
	commit:   "COMMIT",
	rollback: "ROLLBACK",

	classify:     classifySQLite,
	afterMigrate: checkConnectionsShareDatabase,
}

// beginSQLite starts a transaction that holds the database's only write lock, which stands in for
// every numbered lock.
func beginSQLite(t *tx, _ int64) error {
	if err := execWithoutBusyTimeout(t, "BEGIN IMMEDIATE"); err != nil {
		return err
	}
	return t.finishBegin("SELECT {state}, {now}, ''")
}

// execWithoutBusyTimeout runs a statement so that it fails at once if the database is locked, which
// leaves the waiting to [Store.retry]. SQLite's own wait soon slows to one try every 100 ms, and may
// never find the lock free between the writes of a busy process.
func execWithoutBusyTimeout(t *tx, statement string) error {
	var busyTimeout int
	err := t.conn.QueryRowContext(t.driverContext(t.ctx), "PRAGMA busy_timeout").Scan(&busyTimeout)
	if err != nil {
		return err
	}
	if busyTimeout == 0 {
		return t.exec(statement)
	}

	// The setting is restored whatever happens, because the application shares the connection.
	disableErr := t.exec("PRAGMA busy_timeout = 0")
	statementErr := t.exec(statement)
	restoreErr := t.exec("PRAGMA busy_timeout = " + strconv.Itoa(busyTimeout))
	return cmp.Or(disableErr, statementErr, restoreErr)
}

// classifySQLite goes by SQLite's own messages, because its drivers share no error type.
func classifySQLite(err error) errorKind {
	switch {
	case strings.Contains(err.Error(), " is locked"):
		return contention
	case strings.Contains(err.Error(), "no such table"):
		return missingTable
	default:
		return permanent
	}
}

var errSeparateDatabases = errors.New("each connection has an in-memory database of its own; " +
	"call db.SetMaxOpenConns(1), or open one that they share")

// checkConnectionsShareDatabase fails if each connection in the pool has its own in-memory database.
// That is what ":memory:" gives, and sessions would then seem to come and go at random.
func checkConnectionsShareDatabase(ctx context.Context, s *Store) error {
	const selectFile = "SELECT {state}, file FROM pragma_database_list WHERE name = 'main'"

	var file string
	if err := s.query(ctx, selectFile, nil, scanInto(&file)); err != nil {
		return err
	}
	if file != "" || s.db.Stats().MaxOpenConnections == 1 {
		return nil
	}

	shared, err := otherConnectionSeesWrite(ctx, s)
	if err != nil && classifySQLite(err) != missingTable {
		return err
	}
	if err != nil || !shared {
		return errSeparateDatabases
	}
	return nil
}

// otherConnectionSeesWrite writes a row with one connection, and looks for it with another.
func otherConnectionSeesWrite(ctx context.Context, s *Store) (seen bool, err error) {
	const (
		insertMarker = "INSERT INTO {p}schema (version) VALUES (?)"
		selectMarker = "SELECT {state}, TRUE FROM {p}schema WHERE version = ?"
		deleteMarker = "DELETE FROM {p}schema WHERE version = ?"
	)

	// A negative version disturbs nobody, because only the highest version counts.
	marker := -1 - rand.Int64N(1<<62)

	err = s.withConn(ctx, func(writer connection) error {
		if _, err := writer.ExecContext(ctx, s.expand(insertMarker), marker); err != nil {
			return err
		}

		// The writer is still in use, so this query gets another connection.
		queryErr := s.query(ctx, selectMarker, []any{marker}, scanInto(&seen))

		_, deleteErr := writer.ExecContext(ctx, s.expand(deleteMarker), marker)
		return cmp.Or(queryErr, deleteErr)
	})
	return seen, err
}
