package sqlstore

import (
	"fmt"
	"slices"
	"strings"
)

// schemaVersion is the version that the migrations reach. A migration never changes once it has
// been released, so a new version has to add statements.
const schemaVersion = 1

type tableSchema struct {
	name    string
	columns []string
	indexes []indexSchema
}

type indexSchema struct {
	name    string
	columns string
}

// tablesV1 is version 1 of the schema. Ids and hashes are bytes, and times are Unix milliseconds.
var tablesV1 = []tableSchema{
	{
		name: "sessions",
		columns: []string{
			"id {key} NOT NULL PRIMARY KEY",
			"token {key} NOT NULL UNIQUE",
			"owner {key} NOT NULL",
			"active BOOLEAN NOT NULL",
			"revision BIGINT NOT NULL",
			"keep_until BIGINT NOT NULL",

			// Pollers are shown the row's last change until this time.
			"announce_until BIGINT NOT NULL",

			// Together these two are the encoded record. The columns active and revision override it.
			"session_data {bytes} NOT NULL",
			"identity_data {bytes} NOT NULL",
		},
		indexes: []indexSchema{
			{name: "owner", columns: "owner, active"},
			{name: "keep", columns: "keep_until"},
			{name: "announce", columns: "announce_until"},
		},
	},
	{
		name: "retired_tokens",
		columns: []string{
			"token {key} NOT NULL PRIMARY KEY",
			"session_id {key} NOT NULL",

			// This is how many of the session's tokens have been retired after this one.
			"age BIGINT NOT NULL",
		},
		indexes: []indexSchema{
			{name: "session", columns: "session_id"},
		},
	},
	{
		name: "visitors",
		columns: []string{
			"id {key} NOT NULL PRIMARY KEY",
			"keep_until BIGINT NOT NULL",

			// This is the owner who took the visitor's values over, or NULL.
			"claimed_by {key}",
		},
		indexes: []indexSchema{
			{name: "keep", columns: "keep_until"},
		},
	},
	{
		name: "values",
		columns: []string{
			// This is "s" and the id of a session, or "v" and the id of a visitor.
			"holder {key} NOT NULL",

			"name {key} NOT NULL",
			"revision BIGINT NOT NULL",
			"data {bytes} NOT NULL",
			"PRIMARY KEY (holder, name)",
		},
	},
}

// migrations returns the templates of the statements that create the schema, in order.
func (d *dialect) migrations() []string {
	createVersionTable := "CREATE TABLE IF NOT EXISTS {p}schema (version BIGINT NOT NULL PRIMARY KEY)" +
		d.tableOptions
	recordVersion := "INSERT INTO {p}schema (version) SELECT 1" + d.fromNoTable +
		" WHERE NOT EXISTS (SELECT 1 FROM {p}schema WHERE version = 1)"

	templates := []string{createVersionTable}
	for _, table := range tablesV1 {
		templates = append(templates, d.createTable(table)...)
	}

	// The version comes last, so that a migration that is interrupted is run again.
	return append(templates, recordVersion)
}

// createTable returns the templates of the statements that create one table and its indexes.
func (d *dialect) createTable(table tableSchema) []string {
	tableName := "{p}" + table.name
	definitions := slices.Clone(table.columns)

	var createIndexes []string
	for _, index := range table.indexes {
		indexName := tableName + "_" + index.name

		if d.inlineIndexes {
			definitions = append(definitions, fmt.Sprintf("INDEX %s (%s)", indexName, index.columns))
			continue
		}

		createIndexes = append(createIndexes,
			fmt.Sprintf("CREATE INDEX IF NOT EXISTS %s ON %s (%s)", indexName, tableName, index.columns))
	}

	body := strings.Join(definitions, ",\n\t")
	createTable := fmt.Sprintf("CREATE TABLE IF NOT EXISTS %s (\n\t%s\n)%s", tableName, body, d.tableOptions)
	return append([]string{createTable}, createIndexes...)
}
