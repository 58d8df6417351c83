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
	key: "BYTEA", bytes: "BYTEA", numberedArguments: true,
	now:       "CAST(EXTRACT(EPOCH FROM statement_timestamp()) * 1000 AS BIGINT)",
	standing:  "CAST(pg_is_in_recovery() AS INTEGER)",
	forUpdate: "FOR UPDATE", skipLocked: "FOR UPDATE SKIP LOCKED",
	begin: beginPostgres, commit: "COMMIT", rollback: "ROLLBACK",
	classify: classifyPostgres, checkPlace: checkSearchPath,
}

func beginPostgres(t *tx, lock int64) error {
	if err := t.exec("BEGIN ISOLATION LEVEL READ COMMITTED"); err != nil {
		return err
	}
	// The setting ends a transaction whose client has vanished, and with it the lock.
	return t.started("SELECT {standing}, {now}, set_config('idle_in_transaction_session_timeout', ?, true) || CAST(pg_advisory_xact_lock(?) AS TEXT)",
		strconv.FormatInt(t.timeout.Milliseconds()+1, 10), lock)
}

func classifyPostgres(err error) failure {
	coded, ok := errors.AsType[interface {
		error
		SQLState() string
	}](err)
	if !ok {
		return disconnect
	}
	switch state := coded.SQLState(); state {
	case "40001", "40P01", "55P03", "23505": // a serialization failure, a deadlock, a lock timeout, or an import that raced another
		return contention
	case "25006":
		return readOnly
	case "42P01":
		return missingTable
	default:
		if state == "25P03" || strings.HasPrefix(state, "08") || strings.HasPrefix(state, "57P") {
			return disconnect
		}
		return permanent
	}
}

// checkSearchPath keeps the store from the tables of a later schema in the path, which every
// tenant with such a path would share. PostgreSQL passes over a missing schema in silence.
func checkSearchPath(ctx context.Context, s *Store) error {
	const text = `SELECT {standing}, current_setting('search_path'), current_user, COALESCE(current_schema(), ''), COALESCE((SELECT nspname
		FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE pg_class.oid = to_regclass('{p}schema')), '')`
	var path, user, current, found string
	if err := s.query(ctx, text, nil, func(scan scanner) error { return scan(&path, &user, &current, &found) }); err != nil {
		return err
	}
	switch own := firstSchema(path, user, current); {
	case own != current && !strings.HasPrefix(current, "pg_"):
		return fmt.Errorf("%w: schema %q is first in search_path, but does not exist or may not be used", errSetUp, own)
	case found != "" && found != own:
		return fmt.Errorf("%w: search_path begins with schema %q, but they are in %q", errNotMigrated, own, found)
	}
	return nil
}

var schemaName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,]+`)

// firstSchema passes over the system's schemas, and over "$user" if the user has none.
func firstSchema(path, user, current string) string {
	for _, name := range schemaName.FindAllString(path, -1) {
		if len(name) > 1 && name[0] == '"' {
			name = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
		} else {
			name = strings.ToLower(name)
		}
		if name == "$user" && user == current {
			return user
		} else if name != "$user" && !strings.HasPrefix(name, "pg_") {
			return name
		}
	}
	return current
}
