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
	key: "BLOB", bytes: "BLOB", embedded: true,
	now: "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)", standing: "0",
	begin: beginSQLite, commit: "COMMIT", rollback: "ROLLBACK",
	classify: classifySQLite, afterMigrate: checkConnectionsShare,
}

func beginSQLite(t *tx, _ int64) error {
	if err := withoutBusyTimeout(t, "BEGIN IMMEDIATE"); err != nil {
		return err
	}
	return t.started("SELECT {standing}, {now}, ''")
}

// withoutBusyTimeout leaves the wait for a lock to the store. SQLite's own soon asks only every
// 100 ms, and may never find the lock free between the writes of a busy process.
func withoutBusyTimeout(t *tx, statement string) error {
	var millis int
	if err := t.conn.QueryRowContext(t.forDriver(t.ctx), "PRAGMA busy_timeout").Scan(&millis); err != nil {
		return err
	}
	if millis == 0 {
		return t.exec(statement)
	}
	return cmp.Or(t.exec("PRAGMA busy_timeout = 0"), t.exec(statement), t.exec("PRAGMA busy_timeout = "+strconv.Itoa(millis)))
}

// classifySQLite goes by SQLite's own words, since the drivers share no error type.
func classifySQLite(err error) failure {
	switch {
	case strings.Contains(err.Error(), " is locked"):
		return contention
	case strings.Contains(err.Error(), "no such table"):
		return missingTable
	}
	return permanent
}

// checkConnectionsShare finds an in-memory database of which each connection has its own, by writing
// with one and reading with another. A negative version means nothing to anyone.
func checkConnectionsShare(ctx context.Context, s *Store) error {
	var file string
	err := s.query(ctx, "SELECT {standing}, file FROM pragma_database_list WHERE name = 'main'", nil, func(scan scanner) error { return scan(&file) })
	if err != nil || file != "" || s.db.Stats().MaxOpenConnections == 1 {
		return err
	}
	mark, seen := -1-rand.Int64N(1<<62), false
	err = s.withConn(ctx, func(first connection) error {
		if _, err := first.ExecContext(ctx, s.sql("INSERT INTO {p}schema (version) VALUES (?)"), mark); err != nil {
			return err
		}
		err := s.query(ctx, "SELECT {standing}, TRUE FROM {p}schema WHERE version = ?", []any{mark}, func(scan scanner) error { return scan(&seen) })
		_, removal := first.ExecContext(ctx, s.sql("DELETE FROM {p}schema WHERE version = ?"), mark)
		return cmp.Or(err, removal)
	})
	if err == nil && !seen || err != nil && classifySQLite(err) == missingTable {
		return errors.New("each connection has an in-memory database of its own; call db.SetMaxOpenConns(1), or open one that they share")
	}
	return err
}
