package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// schemaVersion is the last that migrations reach. A released step never changes.
const schemaVersion = 1

// tables are version 1's. Ids and hashes are bytes, and times are Unix milliseconds. An index is a
// name and columns.
var tables = []struct {
	name    string
	columns []string
	indexes [][2]string
}{
	{"sessions", []string{
		"id {key} NOT NULL PRIMARY KEY",
		"token {key} NOT NULL UNIQUE",
		"owner {key} NOT NULL",
		"active BOOLEAN NOT NULL",
		"revision BIGINT NOT NULL",
		"keep_until BIGINT NOT NULL",
		"announce_until BIGINT NOT NULL", // until when pollers are shown the last change
		"session_data {bytes} NOT NULL",  // with identity_data, a record, whose state and revision the columns override
		"identity_data {bytes} NOT NULL",
	}, [][2]string{{"owner", "owner, active"}, {"keep", "keep_until"}, {"announce", "announce_until"}}},
	{"retired_tokens", []string{
		"token {key} NOT NULL PRIMARY KEY",
		"session_id {key} NOT NULL",
		"age BIGINT NOT NULL", // how many have been replaced since
	}, [][2]string{{"session", "session_id"}}},
	{"visitors", []string{
		"id {key} NOT NULL PRIMARY KEY",
		"keep_until BIGINT NOT NULL",
		"claimed_by {key}", // the owner who took the values over
	}, [][2]string{{"keep", "keep_until"}}},
	{"values", []string{
		"holder {key} NOT NULL", // s or v, and an id
		"name {key} NOT NULL",
		"revision BIGINT NOT NULL",
		"data {bytes} NOT NULL",
		"PRIMARY KEY (holder, name)",
	}, nil},
}

func (d *dialect) migrations() []string {
	all := []string{"CREATE TABLE IF NOT EXISTS {p}schema (version BIGINT NOT NULL PRIMARY KEY)" + d.tableOptions}
	for _, table := range tables {
		parts, indexes := slices.Clone(table.columns), []string{}
		for _, index := range table.indexes {
			if name := "{p}" + table.name + "_" + index[0]; d.inlineIndexes {
				parts = append(parts, fmt.Sprintf("INDEX %s (%s)", name, index[1]))
			} else {
				indexes = append(indexes, fmt.Sprintf("CREATE INDEX IF NOT EXISTS %s ON {p}%s (%s)", name, table.name, index[1]))
			}
		}
		all = append(all, fmt.Sprintf("CREATE TABLE IF NOT EXISTS {p}%s (\n\t%s\n)%s", table.name, strings.Join(parts, ",\n\t"), d.tableOptions))
		all = append(all, indexes...)
	}
	return append(all, "INSERT INTO {p}schema (version) SELECT 1"+d.noTable+" WHERE NOT EXISTS (SELECT 1 FROM {p}schema WHERE version = 1)")
}

// Migrations returns the statements that [Store.Migrate] runs, in order, for a migration tool.
// Each is safe to repeat, and later releases only append to them.
func (s *Store) Migrations() []string {
	statements := s.dialect.migrations()
	for i, text := range statements {
		statements[i] = s.sql(text)
	}
	return statements
}

// migrateTimeout is apart from Options.Timeout, since many instances may be waiting their turn.
const migrateTimeout = time.Minute

// Migrate creates or upgrades the tables. It is safe to repeat, and to run from many instances
// at once. It fails for a schema that a later release has made.
func (s *Store) Migrate(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout)
	defer cancel()
	err := s.retry(ctx, s.checkSchema)
	if err != nil && s.classify(err) == missingTable {
		err = s.retry(ctx, func(ctx context.Context) error { return s.transact(ctx, []byte("schema"), migrate) })
	}
	if err == nil && s.dialect.afterMigrate != nil {
		err = s.retry(ctx, func(ctx context.Context) error { return s.dialect.afterMigrate(ctx, s) })
	}
	return s.explain(ctx, err)
}

func migrate(t *tx) error {
	for _, text := range t.dialect.migrations() {
		if err := t.exec(text); err != nil {
			return err
		}
	}
	return nil
}

var (
	errNotMigrated = errors.New("the tables are missing or older than this release; call Migrate")
	errSetUp       = errors.New("the database cannot be used")
)

func (s *Store) checkSchema(ctx context.Context) error {
	if s.dialect.checkPlace != nil { // first, since a prepared statement would stay with the wrong table
		if err := s.dialect.checkPlace(ctx, s); err != nil {
			return err
		}
	}
	var version int64
	switch err := s.query(ctx, "SELECT {standing}, COALESCE(MAX(version), 0) FROM {p}schema", nil, func(scan scanner) error { return scan(&version) }); {
	case err != nil:
		return err
	case version > schemaVersion:
		return fmt.Errorf("%w: the schema has version %d, which is newer than this release's %d", errSetUp, version, schemaVersion)
	case version < schemaVersion:
		return errNotMigrated
	}
	s.schemaChecked.Store(true)
	return nil
}
