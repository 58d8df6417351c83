package sqlstore

import (
	"context"
	"strconv"
	"strings"
)

// A Dialect tells [New] which kind of database it is given.
type Dialect int

// These are the supported dialects.
const (
	Postgres Dialect = iota + 1 // PostgreSQL
	SQLite                      // SQLite 3
	MySQL                       // MySQL 8 and MariaDB 10.11
)

var dialects = map[Dialect]*dialect{
	Postgres: postgres,
	SQLite:   sqlite,
	MySQL:    mysql,
}

// A dialect holds everything that differs between databases.
//
// The rest of the package writes each statement once, as a template. A template has ? for each
// argument, {p} for Options.Prefix, and the placeholders that are named below.
type dialect struct {
	// keyType replaces {key}. It is the column type for ids, hashes and names.
	keyType string

	// bytesType replaces {bytes}. It is the column type for data of any length.
	bytesType string

	// now replaces {now}. It is an expression for the database's clock, in Unix milliseconds.
	now string

	// lowestID replaces {lowest id}. It is an aggregate that gives the lowest value of the id column.
	lowestID string

	// connState replaces {state}. It is an expression for the connection's [connState].
	connState string

	// forUpdate and skipLocked replace {for update} and {skip locked}. Both clauses lock the selected
	// rows, and the second leaves out those that are already locked. They are empty in a database
	// that has no row locks.
	forUpdate  string
	skipLocked string

	// numberedArguments says that arguments are written $1, $2 and so on.
	numberedArguments bool

	// tableOptions follows the columns in CREATE TABLE.
	tableOptions string

	// fromNoTable is the FROM clause, if one is needed, of a SELECT that reads no table.
	fromNoTable string

	// inlineIndexes says that indexes are declared inside CREATE TABLE.
	inlineIndexes bool

	// embedded says that the database runs inside this process, and allows one writer at a time.
	embedded bool

	// begin starts a transaction that holds the numbered lock. Each statement in that transaction
	// must see what was committed during the wait for the lock. begin ends by calling [tx.finishBegin].
	begin func(t *tx, lock int64) error

	// commit and rollback are the statements that end a transaction.
	commit   string
	rollback string

	// cleanup holds the statements that undo what begin did to the connection.
	cleanup []string

	// classify returns the kind of an error from the driver.
	classify func(error) errorKind

	// inspect finds out what the statements must allow for on this server. It may be nil.
	inspect func(context.Context, connection) (*serverProfile, error)

	// checkTableLocation fails if the tables' names would lead to someone else's tables. It may be nil.
	checkTableLocation func(context.Context, *Store) error

	// afterMigrate is a last check of the database that Migrate makes. It may be nil.
	afterMigrate func(context.Context, *Store) error
}

// expand turns a template into a statement for the store's server.
func (s *Store) expand(template string) string {
	if cached, ok := s.statements.Load(template); ok {
		return cached.(string)
	}

	profile := s.profile.Load()
	statement := strings.ReplaceAll(template, "{state}", profile.stateExpression(s.dialect.connState))
	statement = s.fillIn(statement)
	if profile.rewrite != nil {
		statement = profile.rewrite(statement)
	}

	s.statements.Store(template, statement)
	return statement
}

// fillIn replaces the placeholders that do not depend on the server, which are all but {state}.
func (s *Store) fillIn(template string) string {
	d := s.dialect
	placeholders := strings.NewReplacer(
		"{p}", s.prefix,
		"{key}", d.keyType,
		"{bytes}", d.bytesType,
		"{now}", d.now,
		"{lowest id}", d.lowestID,
		"{for update}", d.forUpdate,
		"{skip locked}", d.skipLocked,
	)

	statement := placeholders.Replace(template)
	if d.numberedArguments {
		return numberArguments(statement)
	}
	return statement
}

// numberArguments replaces the question marks in a statement with $1, $2 and so on.
func numberArguments(statement string) string {
	parts := strings.Split(statement, "?")
	for i := range len(parts) - 1 {
		parts[i] += "$" + strconv.Itoa(i+1)
	}
	return strings.Join(parts, "")
}
