package sqlstore

import (
	"fmt"
	"regexp"
	"time"
)

var mysql = &dialect{
	// Binary types are compared without collation or padding. The longest key is the name of a value.
	keyType:   "VARBINARY(128)",
	bytesType: "LONGBLOB",

	// UNIX_TIMESTAMP would go through the connection's time zone, which may repeat an hour each autumn.
	now: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01 00:00:00', UTC_TIMESTAMP(3)) DIV 1000",

	lowestID: "MIN(id)",

	// read_only is compared as text, because later versions of MariaDB give it as a word.
	connState: "IF(CONCAT(@@read_only) IN ('0', 'OFF') AND NOT @@innodb_read_only, IF(@@autocommit, 0, 2), 1)",

	forUpdate:  "FOR UPDATE",
	skipLocked: "FOR UPDATE SKIP LOCKED",

	tableOptions:  " ENGINE=InnoDB",
	fromNoTable:   " FROM DUAL",
	inlineIndexes: true,

	// The clauses override completion_type, which could start another transaction or disconnect.
	begin:    beginMySQL,
	commit:   "COMMIT AND NO CHAIN NO RELEASE",
	rollback: "ROLLBACK AND NO CHAIN NO RELEASE",

	// DO would not release the lock on MySQL while sql_select_limit is 0, but SET always does.
	cleanup: []string{
		"SET @sessiongate_lock = RELEASE_LOCK(@sessiongate_lock), SESSION wait_timeout = @sessiongate_wait",
	},

	classify:     classifyMySQL,
	inspect:      inspectMySQL,
	afterMigrate: checkMySQLCanWrite,
}

// beginMySQL starts a transaction that holds a named lock.
//
// MySQL has no named lock that ends with the transaction, so the lock belongs to the connection, and
// the dialect's cleanup releases it. In case the client vanishes first, wait_timeout is lowered so
// that the server soon ends the connection, and with it the lock.
func beginMySQL(t *tx, lock int64) error {
	seconds := int(min(t.timeout, time.Hour)/time.Second) + 1

	// All databases on a server share the names of locks, so the name includes the database.
	// The numbers are part of the text, because arguments would cost another round trip.
	setUp := fmt.Sprintf("SET @sessiongate_lock = CONCAT('sessiongate ', CRC32(DATABASE()), ' %d'), "+
		"@sessiongate_wait = @@SESSION.wait_timeout, SESSION wait_timeout = %d", lock, seconds)

	// This text differs for each lock, so it must not go through t.exec, which would cache it.
	if _, err := t.conn.ExecContext(t.ctx, setUp); err != nil {
		return err
	}

	if err := t.exec("SET TRANSACTION ISOLATION LEVEL READ COMMITTED"); err != nil {
		return err
	}
	if err := t.exec("START TRANSACTION"); err != nil {
		return err
	}

	// GET_LOCK returns 0 if it times out, and ELT turns that into NULL. NULLIF would evaluate
	// GET_LOCK twice, and the lock would then have to be released twice.
	takeLock := fmt.Sprintf("SELECT {state}, {now}, ELT(GET_LOCK(@sessiongate_lock, %d), 'held')", seconds)
	return t.finishBegin(takeLock)
}

var mysqlErrorPattern = regexp.MustCompile(`\bError (\d{4})\b`)

// mysqlErrorNumber returns the server's number for an error, or "" if it has none. It goes by the text,
// because the driver's error type has no method that returns the number, and this package imports no driver.
func mysqlErrorNumber(err error) string {
	match := mysqlErrorPattern.FindStringSubmatch(err.Error())
	if match == nil {
		return ""
	}
	return match[1]
}

func classifyMySQL(err error) errorKind {
	switch mysqlErrorNumber(err) {
	case "":
		// The error did not come from the server, so it concerns the connection.
		return disconnect

	case "1213", // deadlock
		"1205", // lock wait timeout
		"1062", // duplicate key, when two imports race
		"3058": // deadlock of named locks
		return contention

	case "1053", // server shutdown
		"1317", // query interrupted
		"1927", // connection killed
		"4031": // connection idle for too long
		return disconnect

	case "1290", // forbidden by an option such as read_only
		"1047", // a Galera node that is cut off from its cluster
		"1792", // read-only transaction
		"1836": // read-only mode
		return readOnly

	case "1146": // no such table
		return missingTable

	default:
		return permanent
	}
}
