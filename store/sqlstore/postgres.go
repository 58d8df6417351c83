package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var postgres = &dialect{
	keyType:   "BYTEA",
	bytesType: "BYTEA",

	now:       "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)",
	connState: "CAST(pg_is_in_recovery() AS INTEGER)",

	// MIN does not take bytes.
	lowestID: "decode(MIN(encode(id, 'hex')), 'hex')",

	forUpdate:  "FOR UPDATE",
	skipLocked: "FOR UPDATE SKIP LOCKED",

	numberedArguments: true,

	begin:    beginPostgres,
	commit:   "COMMIT",
	rollback: "ROLLBACK",

	classify:           classifyPostgres,
	checkTableLocation: checkSearchPath,
}

// beginPostgres starts a transaction that holds an advisory lock.
func beginPostgres(t *tx, lock int64) error {
	if err := t.exec("BEGIN ISOLATION LEVEL READ COMMITTED"); err != nil {
		return err
	}

	// If the client vanishes, the idle timeout ends the transaction, and with it the lock.
	const takeLock = "SELECT {state}, {now}, " +
		"set_config('idle_in_transaction_session_timeout', ?, true) || CAST(pg_advisory_xact_lock(?) AS TEXT)"

	idleMillis := strconv.FormatInt(t.timeout.Milliseconds()+1, 10)
	return t.finishBegin(takeLock, idleMillis, lock)
}

// A postgresError is an error from the server, as the drivers for PostgreSQL present it.
type postgresError interface {
	error
	SQLState() string
}

func classifyPostgres(err error) errorKind {
	serverErr, ok := errors.AsType[postgresError](err)
	if !ok {
		// The error did not come from the server, so it concerns the connection.
		return disconnect
	}

	code := serverErr.SQLState()
	switch code {
	case "40001", // serialization failure
		"40P01", // deadlock
		"55P03", // lock timeout
		"23505": // unique violation, when two imports race
		return contention

	case "25006": // read-only transaction
		return readOnly

	case "42P01": // undefined table
		return missingTable

	case "25P03": // idle in a transaction for too long
		return disconnect
	}

	// Codes that begin with 08 are connection errors, and 57P means that the server ended the connection.
	if strings.HasPrefix(code, "08") || strings.HasPrefix(code, "57P") {
		return disconnect
	}
	return permanent
}

// checkSearchPath fails unless the store's tables would be those in the first schema of search_path.
//
// PostgreSQL silently skips a schema that does not exist, and looks for a missing table in the later
// schemas. All tenants whose paths end in the same schema could then share its sessions.
func checkSearchPath(ctx context.Context, s *Store) error {
	const (
		selectSchemaOfTables = "SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace " +
			"WHERE pg_class.oid = to_regclass('{p}schema')"

		selectSettings = "SELECT {state}, current_setting('search_path'), current_user, " +
			"COALESCE(current_schema(), ''), COALESCE((" + selectSchemaOfTables + "), '')"
	)

	var searchPath, user, currentSchema, schemaOfTables string
	err := s.query(ctx, selectSettings, nil, scanInto(&searchPath, &user, &currentSchema, &schemaOfTables))
	if err != nil {
		return err
	}

	intended := firstSchema(searchPath, user, currentSchema)
	if intended != currentSchema && !isSystemSchema(currentSchema) {
		return fmt.Errorf("%w: schema %q is first in search_path, but does not exist or may not be used",
			errSetUp, intended)
	}
	if schemaOfTables != "" && schemaOfTables != intended {
		return fmt.Errorf("%w: search_path begins with schema %q, but they are in %q",
			errNotMigrated, intended, schemaOfTables)
	}
	return nil
}

// schemaNamePattern matches one name in search_path, with or without quotes.
var schemaNamePattern = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,]+`)

// firstSchema returns the first schema that searchPath names, whether or not it exists. It skips the
// system's schemas, and skips "$user" if the user has no schema, as is usual with the default path.
func firstSchema(searchPath, user, currentSchema string) string {
	for _, identifier := range schemaNamePattern.FindAllString(searchPath, -1) {
		name := parseIdentifier(identifier)

		if name == "$user" && user == currentSchema {
			return user
		}
		if name != "$user" && !isSystemSchema(name) {
			return name
		}
	}
	return currentSchema
}

// parseIdentifier returns the name that an identifier stands for. Only quotes preserve upper case.
func parseIdentifier(identifier string) string {
	isQuoted := len(identifier) > 1 && identifier[0] == '"'
	if !isQuoted {
		return strings.ToLower(identifier)
	}

	inner := identifier[1 : len(identifier)-1]
	return strings.ReplaceAll(inner, `""`, `"`)
}

func isSystemSchema(name string) bool {
	return strings.HasPrefix(name, "pg_")
}
