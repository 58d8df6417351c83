package sqlstore

import "context"

// A scanner copies the columns of the current row into dest, as [database/sql.Rows.Scan] does.
type scanner func(dest ...any) error

// A rowFunc is called for each row of a result. If it returns an error, the query ends with it.
type rowFunc func(scan scanner) error

// scanInto returns a rowFunc for a query that has at most one row.
func scanInto(dest ...any) rowFunc {
	return func(scan scanner) error {
		return scan(dest...)
	}
}

// query runs a statement outside a transaction, and fails unless the answer is up to date.
// The statement's first column must be {state}, which eachRow does not see.
func (s *Store) query(ctx context.Context, template string, args []any, eachRow rowFunc) error {
	return s.withConn(ctx, func(conn connection) error {
		hadRows, err := s.queryCheckingRows(ctx, conn, template, args, eachRow)
		if err != nil || hadRows {
			return err
		}

		// An embedded database has no standby.
		if s.dialect.embedded {
			return nil
		}

		// An empty answer carries no state, but it can be out of date like any other.
		hadRows, err = s.queryCheckingRows(ctx, conn, "SELECT {state}", nil, scanInto())
		if err == nil && !hadRows {
			return errNoState
		}
		return err
	})
}

// queryCheckingRows is like [Store.query], but checks only the state that comes with each row.
// If there was no row, the caller must not trust the answer.
func (s *Store) queryCheckingRows(
	ctx context.Context, conn connection, template string, args []any, eachRow rowFunc,
) (hadRows bool, err error) {
	err = s.queryUnchecked(ctx, conn, template, args, func(scan scanner) error {
		hadRows = true

		scanAndCheck := func(dest ...any) error {
			var state int64
			if err := scan(append([]any{&state}, dest...)...); err != nil {
				return err
			}
			return s.checkConnState(conn, connState(state))
		}
		return eachRow(scanAndCheck)
	})
	return hadRows, err
}

// queryUnchecked runs a statement on conn, and calls eachRow with all columns of each row.
func (s *Store) queryUnchecked(
	ctx context.Context, conn connection, template string, args []any, eachRow rowFunc,
) error {
	rows, err := conn.QueryContext(s.driverContext(ctx), s.expand(template), args...)
	if err != nil {
		return err
	}
	defer rows.Close()

	for rows.Next() {
		if err := eachRow(rows.Scan); err != nil {
			return err
		}
	}
	return rows.Err()
}
