package sqlstore

import (
	"context"
	"fmt"
	"time"
)

// migrateTimeout takes the place of Options.Timeout for Migrate, because many instances that start
// together may have to wait for each other.
const migrateTimeout = time.Minute

// Migrations returns the statements that [Store.Migrate] runs, in order, for use with a migration
// tool. Each statement is safe to repeat, and later releases only append to the list.
func (s *Store) Migrations() []string {
	var statements []string
	for _, template := range s.dialect.migrations() {
		statements = append(statements, s.fillIn(template))
	}
	return statements
}

// Migrate creates or upgrades the store's tables, and waits for a minute at most. It is safe to
// repeat, and to run from many instances at once. It fails if a later release has upgraded the tables.
func (s *Store) Migrate(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, migrateTimeout)
	defer cancel()

	if err := s.migrateIfNeeded(ctx); err != nil {
		return s.explain(ctx, err)
	}
	if s.dialect.afterMigrate == nil {
		return nil
	}

	err := s.retry(ctx, func(ctx context.Context) error {
		return s.dialect.afterMigrate(ctx, s)
	})
	return s.explain(ctx, err)
}

// migrateIfNeeded runs the migrations if the tables are missing or old. Otherwise it only reads.
func (s *Store) migrateIfNeeded(ctx context.Context) error {
	err := s.retry(ctx, s.checkSchema)
	if err == nil || s.classify(err) != missingTable {
		return err
	}

	return s.retry(ctx, func(ctx context.Context) error {
		return s.transact(ctx, []byte("schema"), runMigrations)
	})
}

func runMigrations(t *tx) error {
	for _, template := range t.dialect.migrations() {
		if err := t.exec(template); err != nil {
			return err
		}
	}
	return nil
}

// checkSchema fails unless the database has the schema of this release. It remembers a success.
func (s *Store) checkSchema(ctx context.Context) error {
	const selectVersion = "SELECT {state}, COALESCE(MAX(version), 0) FROM {p}schema"

	if err := s.loadProfile(ctx); err != nil {
		return err
	}

	// This check comes before the query, because a statement that the driver has prepared for the
	// wrong table would go on using that table.
	if s.dialect.checkTableLocation != nil {
		if err := s.dialect.checkTableLocation(ctx, s); err != nil {
			return err
		}
	}

	var version int64
	if err := s.query(ctx, selectVersion, nil, scanInto(&version)); err != nil {
		return err
	}

	if version > schemaVersion {
		return fmt.Errorf("%w: the schema has version %d, which is newer than this release's %d",
			errSetUp, version, schemaVersion)
	}
	if version < schemaVersion {
		return errNotMigrated
	}

	s.schemaChecked.Store(true)
	return nil
}
