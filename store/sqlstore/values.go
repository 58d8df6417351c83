package sqlstore

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
)

// sessionHolderKey returns the holder column for the values of a session.
func sessionHolderKey(id []byte) []byte {
	return append([]byte{'s'}, id...)
}

// visitorHolderKey returns the holder column for the values of a visitor.
func visitorHolderKey(id []byte) []byte {
	return append([]byte{'v'}, id...)
}

// A holderSelector holds the parts of a query that differ between a session and a visitor.
type holderSelector struct {
	// key is the holder column of the holder's values. It also names the lock for writing them.
	key []byte

	// table is the table that has the holder's own row, with the alias h.
	table string

	// condition, with its args, selects that row unless the holder has ended.
	condition string
	args      []any
}

func selectorFor(h store.Holder) holderSelector {
	now := time.Now().UnixMilli()

	if h.Visitor != (store.Visitor{}) {
		return holderSelector{
			key:       visitorHolderKey(h.Visitor[:]),
			table:     "{p}visitors h",
			condition: "h.id = ? AND h.keep_until > ? AND h.claimed_by IS NULL",
			args:      []any{h.Visitor[:], now},
		}
	}

	return holderSelector{
		key:       sessionHolderKey(h.Session[:]),
		table:     "{p}sessions h",
		condition: "h.id = ? AND h.keep_until > ? AND h.owner = ? AND h.active",
		args:      []any{h.Session[:], now, h.Owner[:]},
	}
}

// Values implements [store.ValueStore]. It takes one query, unless the holder has ended.
func (s *Store) Values(ctx context.Context, q store.ValueQuery) (map[string]store.Value, error) {
	template, args := buildValuesQuery(q)

	// The map stays nil if there is no row, which means that the holder has ended.
	var values map[string]store.Value
	readRow := func(scan scanner) error {
		var name, data []byte
		var revision sql.NullInt64
		if err := scan(&name, &revision, &data); err != nil {
			return err
		}

		if values == nil {
			values = map[string]store.Value{}
		}
		if revision.Valid {
			values[string(name)] = store.Value{Data: data, Revision: uint64(revision.Int64)}
		}
		return nil
	}

	err := s.call(ctx, func(ctx context.Context) error {
		values = nil
		return s.query(ctx, template, args, readRow)
	})
	if err != nil {
		return nil, err
	}

	if values == nil {
		return nil, store.ErrNotFound
	}
	return values, nil
}

// buildValuesQuery returns a query that joins a holder's own row to its values. A holder that has
// ended gives no row, and a holder with no matching value gives one row of NULLs.
func buildValuesQuery(q store.ValueQuery) (template string, args []any) {
	holder := selectorFor(q.Holder)

	join := " LEFT JOIN {p}values v ON v.holder = ?"
	joinArgs := []any{holder.key}
	if q.Name != "" {
		join += " AND v.name = ?"
		joinArgs = append(joinArgs, []byte(q.Name))
	}

	template = "SELECT {state}, v.name, v.revision, v.data FROM " + holder.table + join +
		" WHERE " + holder.condition
	return template, slices.Concat(joinArgs, holder.args)
}

// WriteValue implements [store.ValueStore]. It makes the change in one transaction.
func (s *Store) WriteValue(ctx context.Context, c store.ValueChange) error {
	holder := selectorFor(c.Holder)

	err := s.write(ctx, holder.key, ordinaryLane, func(t *tx) error {
		return t.writeValue(holder, c)
	})
	if err != nil {
		return err
	}

	if c.NewVisitor {
		s.pruneIfDue(ctx)
	}
	return nil
}

func (t *tx) writeValue(holder holderSelector, c store.ValueChange) error {
	if c.NewVisitor {
		if err := t.ensureVisitor(c.Holder.Visitor[:], c.KeepUntil); err != nil {
			return err
		}
	}

	if err := t.lockHolder(holder); err != nil {
		return err
	}

	stored, err := t.describeValues(holder.key)
	if err != nil {
		return err
	}
	if err := change.CheckValue(c, stored); err != nil {
		return err
	}

	if err := t.changeValueRow(holder.key, c, stored); err != nil {
		return err
	}

	isVisitor := c.Holder.Visitor != store.Visitor{}
	if isVisitor && !c.KeepUntil.IsZero() {
		return t.keepVisitorUntil(c.Holder.Visitor[:], c.KeepUntil)
	}
	return nil
}

// lockHolder locks the holder's own row, or returns [store.ErrNotFound] if the holder has ended.
// A concurrent revoke therefore waits for this transaction, and then erases what it has written.
func (t *tx) lockHolder(holder holderSelector) error {
	selectHolder := "SELECT TRUE FROM " + holder.table + " WHERE " + holder.condition + " {for update}"

	var exists bool
	if err := t.query(selectHolder, holder.args, scanInto(&exists)); err != nil {
		return err
	}

	if !exists {
		return store.ErrNotFound
	}
	return nil
}

// describeValues returns what [change.CheckValue] needs to know about a holder's values.
func (t *tx) describeValues(holderKey []byte) ([]change.Stored, error) {
	const selectSizes = "SELECT name, LENGTH(data), revision FROM {p}values WHERE holder = ?"

	var stored []change.Stored
	err := t.query(selectSizes, []any{holderKey}, func(scan scanner) error {
		var value change.Stored
		if err := scan(&value.Name, &value.Size, &value.Revision); err != nil {
			return err
		}

		stored = append(stored, value)
		return nil
	})
	return stored, err
}

// changeValueRow deletes, updates or inserts the row of one value.
func (t *tx) changeValueRow(holderKey []byte, c store.ValueChange, stored []change.Stored) error {
	const (
		deleteValue = "DELETE FROM {p}values WHERE holder = ? AND name = ?"
		updateValue = "UPDATE {p}values SET revision = ?, data = ? WHERE holder = ? AND name = ?"
	)

	if c.Data == nil {
		return t.exec(deleteValue, holderKey, []byte(c.Name))
	}

	exists := slices.ContainsFunc(stored, func(value change.Stored) bool {
		return value.Name == c.Name
	})
	if exists {
		return t.exec(updateValue, t.revision, c.Data, holderKey, []byte(c.Name))
	}
	return t.insertValue(holderKey, c.Name, c.Data)
}

func (t *tx) insertValue(holderKey []byte, name string, data []byte) error {
	const insertValue = "INSERT INTO {p}values (holder, name, revision, data) VALUES (?, ?, ?, ?)"

	return t.exec(insertValue, holderKey, []byte(name), t.revision, data)
}
