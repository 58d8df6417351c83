package sqlstore

import (
	"context"
	"strconv"
	"strings"
)

// Dialect is a kind of database.
type Dialect int

// The dialects.
const (
	Postgres Dialect = iota + 1
	SQLite
	MySQL // 8, and MariaDB 10.11
)

var dialects = map[Dialect]*dialect{Postgres: postgres, SQLite: sqlite, MySQL: mysql}

// dialect is all that differs between databases. Statements are written with ? for an argument
// and with the words in braces that [Store.sql] fills in.
type dialect struct {
	key, bytes            string // column types
	tableOptions, noTable string
	inlineIndexes         bool
	now                   string // the database's clock, in Unix milliseconds
	standing              string // the connection's, as a number
	forUpdate, skipLocked string
	numberedArguments     bool
	// embedded says that the database runs inside this process, and has one writer at a time.
	embedded bool

	// begin starts a transaction that holds the numbered lock, and in which each statement sees what
	// was committed while it waited for that. It selects {standing} and {now} with [tx.started].
	begin            func(t *tx, lock int64) error
	commit, rollback string
	// afterEnd undoes what begin did to the connection.
	afterEnd []string

	classify func(error) failure
	// checkPlace fails if a table's name would lead to someone else's table. It may be nil.
	checkPlace func(context.Context, *Store) error
	// afterMigrate may be nil.
	afterMigrate func(context.Context, *Store) error
}

// failure is what an error from the driver means for a call.
type failure int

const (
	permanent    failure = iota
	contention           // it lost to another transaction, and may succeed if repeated
	disconnect           // another connection may work
	readOnly             // the same, but this one would stay in the pool
	missingTable         // Migrate has not run
)

// sql returns a statement in the store's dialect.
func (s *Store) sql(text string) string {
	if known, ok := s.statements.Load(text); ok {
		return known.(string)
	}
	d := s.dialect
	statement := strings.NewReplacer(
		"{p}", s.prefix, "{key}", d.key, "{bytes}", d.bytes, "{now}", d.now, "{standing}", d.standing,
		"{for update}", d.forUpdate, "{skip locked}", d.skipLocked,
	).Replace(text)
	if d.numberedArguments {
		parts := strings.Split(statement, "?")
		for i := range len(parts) - 1 {
			parts[i] += "$" + strconv.Itoa(i+1)
		}
		statement = strings.Join(parts, "")
	}
	s.statements.Store(text, statement)
	return statement
}
