package sqlstore

import (
	"context"
	"fmt"
	"strings"
)

// Some of MySQL's settings change what a statement does. They can come from the server, the DSN or the
// application's own SET, and at any time, so it is not enough to check them once. Nor may the store
// change them, because the application shares its connections.
//
// So each statement overrides the settings that it can, for itself alone. {state} checks the rest.

// An override gives a system variable a value for the length of one statement.
type override struct {
	variable string
	value    string
}

var mysqlOverrides = []override{
	// A limit would hide sessions from RevokeAll, and changes from the poll.
	{"sql_select_limit", "18446744073709551615"},

	// These would refuse a statement because of its plan. The first lifts max_join_size.
	{"sql_big_selects", "1"},
	{"sql_safe_updates", "0"},

	// A Galera node must apply what the other nodes have committed before it reads. It does not
	// wait for that if it allows dirty reads.
	{"wsrep_sync_wait", "1"},
	{"wsrep_dirty_reads", "0"},
}

const adviceOnDirtyReads = "the isolation level is READ UNCOMMITTED, which shows changes that may be " +
	"rolled back; choose any other level"

var mysqlUnsafeSettings = []unsafeSetting{
	{
		variable:  "binlog_format",
		condition: "@@log_bin AND @@sql_log_bin AND @@binlog_format = 'STATEMENT'",
		advice:    "binlog_format is STATEMENT, which forbids writes at READ COMMITTED; set it to ROW or MIXED",
	},

	// The isolation level has one name in MySQL, and another in MariaDB before 11.1.
	{
		variable:  "transaction_isolation",
		condition: "@@transaction_isolation = 'READ-UNCOMMITTED'",
		advice:    adviceOnDirtyReads,
	},
	{
		variable:  "tx_isolation",
		condition: "@@tx_isolation = 'READ-UNCOMMITTED'",
		advice:    adviceOnDirtyReads,
	},

	{
		variable:  "wsrep_on",
		condition: "@@GLOBAL.wsrep_on AND NOT @@SESSION.wsrep_on",
		advice:    "wsrep_on is off for the connection, so the other nodes would not hear of a revoke; turn it on",
	},
	{
		variable: "group_replication_single_primary_mode",
		condition: "NOT @@group_replication_single_primary_mode AND " +
			"@@group_replication_consistency NOT IN ('BEFORE', 'BEFORE_AND_AFTER')",
		advice: "the group has several primaries, and one may not know of another's revoke; " +
			"set group_replication_consistency to BEFORE",
	},

	// These catch a server that ignores the overrides which matter to a revoke.
	{
		variable:  "sql_select_limit",
		condition: "@@sql_select_limit < 2147483647",
		advice:    "sql_select_limit would hide sessions, and the server does not let a statement lift it; unset it",
	},
	{
		variable:  "wsrep_sync_wait",
		condition: "@@wsrep_on AND (@@wsrep_sync_wait & 1 = 0 OR @@wsrep_dirty_reads)",
		advice:    "a node may not know of another's revoke; set wsrep_sync_wait to 1 and wsrep_dirty_reads to 0",
	},
}

// inspectMySQL finds out which of the variables above the server has. A statement that named any
// other would fail.
func inspectMySQL(ctx context.Context, conn connection) (*serverProfile, error) {
	var assignments []string
	for _, o := range mysqlOverrides {
		exists, err := hasVariable(ctx, conn, o.variable)
		if err != nil {
			return nil, err
		}
		if exists {
			assignments = append(assignments, o.variable+"="+o.value)
		}
	}

	profile := &serverProfile{
		rewrite: func(statement string) string {
			return withOverrides(statement, assignments)
		},
	}

	for _, setting := range mysqlUnsafeSettings {
		exists, err := hasVariable(ctx, conn, setting.variable)
		if err != nil {
			return nil, err
		}
		if exists {
			profile.unsafeSettings = append(profile.unsafeSettings, setting)
		}
	}
	return profile, nil
}

// hasVariable reports whether the server has a system variable. It does not use SHOW VARIABLES,
// whose answer sql_select_limit could cut short.
func hasVariable(ctx context.Context, conn connection, name string) (bool, error) {
	const unknownVariable = "1193"

	_, err := conn.ExecContext(ctx, "DO @@"+name)
	if err != nil && mysqlErrorNumber(err) == unknownVariable {
		return false, nil
	}
	return err == nil, err
}

// withOverrides returns the statement with the assignments in force while it runs. MariaDB and MySQL
// have different ways to say that, and each takes the other's for a comment.
func withOverrides(statement string, assignments []string) string {
	forMariaDB := "/*M! SET STATEMENT " + strings.Join(assignments, ", ") + " FOR */"
	forMySQL := "/*+ SET_VAR(" + strings.Join(assignments, ") SET_VAR(") + ") */"

	verb, rest, _ := strings.Cut(statement, " ")
	switch verb {
	case "SELECT", "UPDATE", "DELETE":
		return strings.Join([]string{forMariaDB, verb, forMySQL, rest}, " ")

	case "START":
		// Galera waits for the other nodes when a transaction starts, and not inside it.
		return forMariaDB + " " + statement

	default:
		return statement
	}
}

// checkMySQLCanWrite fails if writes would fail or be unsafe, although reads work.
func checkMySQLCanWrite(ctx context.Context, s *Store) error {
	if err := checkStorageEngines(ctx, s); err != nil {
		return err
	}

	// Some clusters refuse GET_LOCK, which every write needs.
	return s.transact(ctx, []byte("schema"), func(*tx) error { return nil })
}

// checkStorageEngines fails if one of the tables cannot roll back. A server may use another engine
// than CREATE TABLE asked for, depending on sql_mode and enforce_storage_engine.
func checkStorageEngines(ctx context.Context, s *Store) error {
	const selectEngine = "SELECT {state}, t.engine FROM information_schema.tables t " +
		"JOIN information_schema.engines e ON e.engine = t.engine " +
		"WHERE t.table_schema = DATABASE() AND t.table_name = ? AND e.transactions = 'NO'"

	for _, table := range tablesV1 {
		name := s.prefix + table.name

		var engine string
		if err := s.query(ctx, selectEngine, []any{name}, scanInto(&engine)); err != nil {
			return err
		}
		if engine != "" {
			return fmt.Errorf("%w: table %s has the storage engine %s, which lacks transactions; "+
				"change it to InnoDB", errSetUp, name, engine)
		}
	}
	return nil
}
