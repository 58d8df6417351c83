package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
)

// standing is what every read asks of its connection, beside its own columns.
type standing int

const (
	primary standing = iota
	standby
	// inTransaction is a connection with autocommit off, whose snapshot may be of any age.
	inTransaction
)

var (
	errStandby  = errors.New("the database is a standby or read-only, and may not know of a revoke; connect to the primary")
	errSnapshot = errors.New("the connection was inside a transaction")
)

type connection struct {
	*sql.Conn
	committed bool // just before it was lent, so that it has no old snapshot
}

// acquire takes a token from a semaphore.
func acquire(ctx context.Context, semaphore chan struct{}) error {
	select {
	case semaphore <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// withConn lends fn a connection, which counts toward the store's limit until fn returns.
func (s *Store) withConn(ctx context.Context, fn func(connection) error) error {
	if err := acquire(ctx, s.inUse); err != nil {
		return &waitError{fmt.Sprintf("one of the %d connections that the store takes from the pool", cap(s.inUse)), err}
	}
	defer func() { <-s.inUse }()
	lent, err := s.db.Conn(ctx)
	if err != nil {
		if pool := s.db.Stats(); pool.MaxOpenConnections > 0 && pool.InUse >= pool.MaxOpenConnections {
			return &waitError{fmt.Sprintf("a connection, since the pool is full (MaxOpenConns is %d); does the caller hold one, as in a transaction?", pool.MaxOpenConnections), err}
		}
		return err
	}
	defer lent.Close()
	conn := connection{lent, s.autocommitIsOff.Load()}
	if conn.committed {
		if _, err := conn.ExecContext(ctx, s.dialect.commit); err != nil {
			return err
		}
		defer func() {
			if _, err := conn.ExecContext(ctx, s.dialect.commit); err != nil {
				discard(conn)
			}
		}()
	}
	if err = fn(conn); err != nil && s.classify(err) == readOnly {
		discard(conn) // the next one may reach the new primary
	}
	return err
}

func discard(conn connection) { _ = conn.Raw(func(any) error { return driver.ErrBadConn }) }

// scanner is [sql.Rows.Scan].
type scanner func(columns ...any) error

// query runs a statement outside a transaction, and calls each for every row. The first column
// is {standing}, which each does not see. Having no row is an answer too, so that is checked as well.
func (s *Store) query(ctx context.Context, text string, args []any, each func(scanner) error) error {
	return s.withConn(ctx, func(conn connection) error {
		if found, err := s.queryPrimary(ctx, conn, text, args, each); found || err != nil || s.dialect.embedded {
			return err
		}
		_, err := s.queryPrimary(ctx, conn, "SELECT {standing}", nil, func(scan scanner) error { return scan() })
		return err
	})
}

// queryPrimary is query for a caller that trusts only rows.
func (s *Store) queryPrimary(ctx context.Context, conn connection, text string, args []any, each func(scanner) error) (found bool, err error) {
	err = s.queryOn(ctx, conn, text, args, func(scan scanner) error {
		found = true
		return each(func(columns ...any) error {
			var is int64
			if err := scan(append([]any{&is}, columns...)...); err != nil {
				return err
			}
			return s.checkStanding(conn, standing(is))
		})
	})
	return found, err
}

func (s *Store) checkStanding(conn connection, is standing) error {
	switch {
	case is == inTransaction && !conn.committed:
		s.autocommitIsOff.Store(true) // from now on withConn sees to it
		return errSnapshot
	case is != primary && is != inTransaction:
		return errStandby
	}
	return nil
}

// forDriver lets an embedded database finish each statement. It cannot hang, and an interrupt
// may cost the connection, and with it a database in memory.
func (s *Store) forDriver(ctx context.Context) context.Context {
	if s.dialect.embedded {
		return context.WithoutCancel(ctx)
	}
	return ctx
}

func (s *Store) queryOn(ctx context.Context, conn connection, text string, args []any, each func(scanner) error) error {
	rows, err := conn.QueryContext(s.forDriver(ctx), s.sql(text), args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := each(rows.Scan); err != nil {
			return err
		}
	}
	return rows.Err()
}
