package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
)

// A semaphore has as many slots as its channel has capacity.
type semaphore chan struct{}

// acquire takes a slot. It fails if ctx ends before one is free.
func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s semaphore) release() {
	<-s
}

// A connection is one that the store has borrowed from the pool.
type connection struct {
	*sql.Conn

	// justCommitted reports whether the store ran COMMIT when it borrowed the connection. If so, the
	// connection holds no old snapshot, even if it has autocommit off.
	justCommitted bool
}

// discard closes the connection, so that it does not return to the pool.
func (conn connection) discard() {
	_ = conn.Raw(func(any) error {
		return driver.ErrBadConn
	})
}

// withConn lends fn a connection, which counts toward the store's limit until fn returns.
func (s *Store) withConn(ctx context.Context, fn func(connection) error) error {
	if err := s.connSlots.acquire(ctx); err != nil {
		slots := fmt.Sprintf("one of the %d connections that the store takes from the pool", cap(s.connSlots))
		return &waitError{waitingFor: slots, err: err}
	}
	defer s.connSlots.release()

	conn, err := s.borrowConn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()

	// With autocommit off, any statement opens a transaction whose snapshot lasts until a commit.
	// The first commit ends the snapshot that the connection came with, and the second ends fn's.
	if s.autocommitIsOff.Load() {
		if _, err := conn.ExecContext(ctx, s.dialect.commit); err != nil {
			return err
		}
		conn.justCommitted = true
		defer s.commitOrDiscard(ctx, conn)
	}

	err = fn(conn)
	if err != nil && s.classify(err) == readOnly {
		// There may have been a failover, and a new connection may reach the new primary.
		conn.discard()
	}
	return err
}

// borrowConn takes a connection from the pool. The caller must close it.
func (s *Store) borrowConn(ctx context.Context) (connection, error) {
	conn, err := s.db.Conn(ctx)
	if err == nil {
		return connection{Conn: conn}, nil
	}

	pool := s.db.Stats()
	poolIsFull := pool.MaxOpenConnections > 0 && pool.InUse >= pool.MaxOpenConnections
	if !poolIsFull {
		return connection{}, err
	}

	waitingFor := fmt.Sprintf("a connection, since the pool is full (MaxOpenConns is %d); "+
		"does the caller hold one, as in a transaction?", pool.MaxOpenConnections)
	return connection{}, &waitError{waitingFor: waitingFor, err: err}
}

// commitOrDiscard makes sure that conn does not return to the pool inside a transaction.
func (s *Store) commitOrDiscard(ctx context.Context, conn connection) {
	if _, err := conn.ExecContext(ctx, s.dialect.commit); err != nil {
		conn.discard()
	}
}

// A connState says whether a connection's answers are up to date. Every read selects the state
// beside its own columns, so that checking it takes no further round trip.
//
// The dialects' expressions for {state} yield these numbers.
type connState int

const (
	// onPrimary is a connection that sees every commit.
	onPrimary connState = 0

	// onStandby is a connection to a replica or a read-only server, which may lag behind.
	onStandby connState = 1

	// inTransaction is a connection to the primary that has autocommit off, so that its snapshot
	// may be of any age.
	inTransaction connState = 2

	// firstUnsafeSetting and the numbers after it stand for the unsafe settings of the [serverProfile].
	firstUnsafeSetting connState = 3
)

// checkConnState returns an error if an answer that came with this state may be out of date.
func (s *Store) checkConnState(conn connection, state connState) error {
	switch state {
	case onPrimary:
		return nil

	case inTransaction:
		if conn.justCommitted {
			return nil
		}

		// The call is repeated, and this flag makes withConn commit before every later use.
		s.autocommitIsOff.Store(true)
		return errStaleSnapshot

	case onStandby:
		return errStandby

	default:
		return s.profile.Load().errorFor(state)
	}
}

// driverContext returns the context to give the driver for one statement.
//
// An embedded database is allowed to finish each statement. It cannot hang as a server can, and an
// interruption may cost the connection, and with it a database that is in memory.
func (s *Store) driverContext(ctx context.Context) context.Context {
	if s.dialect.embedded {
		return context.WithoutCancel(ctx)
	}
	return ctx
}
