package sqlstore

import (
	"fmt"
	"regexp"
	"strconv"
	"time"
)

var mysql = &dialect{
	// Binary types know no collation or padding. The longest key is a value's name.
	key: "VARBINARY(128)", bytes: "LONGBLOB", tableOptions: " ENGINE=InnoDB", noTable: " FROM DUAL", inlineIndexes: true,
	// UNIX_TIMESTAMP would go through the session's time zone, which has an hour twice each autumn.
	now: "TIMESTAMPDIFF(MICROSECOND, '1970-01-01 00:00:00', UTC_TIMESTAMP(3)) DIV 1000",
	// Later MariaDBs spell read_only with words.
	standing:  "IF(CONCAT(@@read_only) IN ('0', 'OFF') AND NOT @@innodb_read_only, IF(@@autocommit, 0, 2), 1)",
	forUpdate: "FOR UPDATE", skipLocked: "FOR UPDATE SKIP LOCKED",
	begin: beginMySQL, commit: "COMMIT AND NO CHAIN NO RELEASE", rollback: "ROLLBACK AND NO CHAIN NO RELEASE",
	afterEnd: []string{"DO RELEASE_LOCK(@sessiongate_lock)", "SET SESSION wait_timeout = @sessiongate_wait"},
	classify: classifyMySQL,
}

// beginMySQL has no lock that ends with the transaction, so it takes one of the connection's.
// wait_timeout ends a connection whose client has vanished, and with it the lock.
func beginMySQL(t *tx, lock int64) error {
	seconds := strconv.Itoa(int(min(t.timeout, time.Hour)/time.Second) + 1)
	// The numbers are in the text, because arguments would cost each statement another round trip.
	_, err := t.conn.ExecContext(t.ctx, fmt.Sprintf("SET @sessiongate_lock = CONCAT('sessiongate ', CRC32(DATABASE()), ' %d'), "+
		"@sessiongate_wait = @@SESSION.wait_timeout, SESSION wait_timeout = %s", lock, seconds))
	if err == nil {
		err = t.exec("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
	}
	if err == nil {
		err = t.exec("START TRANSACTION")
	}
	if err != nil {
		return err
	}
	// ELT makes NULL of 0. NULLIF would evaluate GET_LOCK twice, and the lock counts that.
	return t.started("SELECT {standing}, {now}, ELT(GET_LOCK(@sessiongate_lock, " + seconds + "), 'held')")
}

// The driver's error has fields and no methods, so its number is read from its text.
var mysqlNumber = regexp.MustCompile(`\bError (\d{4})\b`)

func classifyMySQL(err error) failure {
	match := mysqlNumber.FindStringSubmatch(err.Error())
	if match == nil {
		return disconnect
	}
	switch match[1] {
	case "1213", "1205", "1062", "3058": // a deadlock, a lock timeout, an import that raced another, or a deadlock of named locks
		return contention
	case "1053", "1317", "1927", "4031": // shut down, killed, or idle for too long
		return disconnect
	case "1290", "1792", "1836":
		return readOnly
	case "1146":
		return missingTable
	}
	return permanent
}
