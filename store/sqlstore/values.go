package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/internal/change"
)

func sessionHolder(id []byte) []byte { return append([]byte{'s'}, id...) }

func visitorHolder(id []byte) []byte { return append([]byte{'v'}, id...) }

// holderRow selects a holder's own row, as h, unless the holder has ended.
type holderRow struct {
	key              []byte // in the table of values
	table, condition string
	args             []any
}

func rowOf(h store.Holder) holderRow {
	now := time.Now().UnixMilli()
	if h.Visitor != (store.Visitor{}) {
		return holderRow{visitorHolder(h.Visitor[:]), "{p}visitors h", "h.id = ? AND h.keep_until > ? AND h.claimed_by IS NULL", []any{h.Visitor[:], now}}
	}
	return holderRow{sessionHolder(h.Session[:]), "{p}sessions h", "h.id = ? AND h.keep_until > ? AND h.owner = ? AND h.active", []any{h.Session[:], now, h.Owner[:]}}
}

// Values implements [store.ValueStore], in one query.
func (s *Store) Values(ctx context.Context, q store.ValueQuery) (values map[string]store.Value, err error) {
	h := rowOf(q.Holder)
	join, args := " LEFT JOIN {p}values v ON v.holder = ?", []any{h.key}
	if q.Name != "" {
		join, args = join+" AND v.name = ?", append(args, []byte(q.Name))
	}
	err = s.call(ctx, func(ctx context.Context) error {
		values = nil
		return s.query(ctx, "SELECT {standing}, v.name, v.revision, v.data FROM "+h.table+join+" WHERE "+h.condition, slices.Concat(args, h.args), func(scan scanner) error {
			var name, data []byte
			var revision sql.NullInt64
			if values == nil {
				values = map[string]store.Value{}
			}
			err := scan(&name, &revision, &data)
			if revision.Valid {
				values[string(name)] = store.Value{Data: data, Revision: uint64(revision.Int64)}
			}
			return err
		})
	})
	if err != nil || values == nil {
		return nil, cmp.Or(err, store.ErrNotFound)
	}
	return values, nil
}

// WriteValue implements [store.ValueStore].
func (s *Store) WriteValue(ctx context.Context, c store.ValueChange) error {
	h := rowOf(c.Holder)
	err := s.call(ctx, func(ctx context.Context) error {
		return s.transact(ctx, h.key, func(t *tx) error { return t.writeValue(h, c) })
	})
	if err == nil && c.NewVisitor {
		s.pruneIfDue(ctx)
	}
	return err
}

func (t *tx) writeValue(h holderRow, c store.ValueChange) error {
	visitor := c.Holder.Visitor[:]
	if c.NewVisitor {
		if err := t.ensureVisitor(visitor, c.KeepUntil); err != nil {
			return err
		}
	}
	held, err := t.lockValues(h)
	if err == nil {
		err = change.CheckValue(c, held)
	}
	switch {
	case err != nil:
	case c.Data == nil:
		err = t.exec("DELETE FROM {p}values WHERE holder = ? AND name = ?", h.key, []byte(c.Name))
	case slices.ContainsFunc(held, func(v change.Stored) bool { return v.Name == c.Name }):
		err = t.exec("UPDATE {p}values SET revision = ?, data = ? WHERE holder = ? AND name = ?", t.revision, c.Data, h.key, []byte(c.Name))
	default:
		err = t.insertValue(h.key, c.Name, c.Data)
	}
	if err == nil && c.Holder.Visitor != (store.Visitor{}) && !c.KeepUntil.IsZero() {
		err = t.exec("UPDATE {p}visitors SET keep_until = ? WHERE id = ?", millis(c.KeepUntil), visitor)
	}
	return err
}

// ensureVisitor adds a visitor, unless there is one that is still kept.
func (t *tx) ensureVisitor(id []byte, keepUntil time.Time) error {
	var keptUntil int64
	err := t.query("SELECT keep_until FROM {p}visitors WHERE id = ? {for update}", []any{id}, func(scan scanner) error { return scan(&keptUntil) })
	if err != nil || keptUntil > time.Now().UnixMilli() {
		return err
	}
	if keptUntil != 0 {
		if err := t.deleteVisitors([][]byte{id}); err != nil {
			return err
		}
	}
	return t.exec("INSERT INTO {p}visitors (id, keep_until) VALUES (?, ?)", id, millis(keepUntil))
}

// lockValues locks the holder's row, so that a revoke waits and then erases what is written here.
func (t *tx) lockValues(h holderRow) (held []change.Stored, err error) {
	var exists bool
	err = t.query("SELECT TRUE FROM "+h.table+" WHERE "+h.condition+" {for update}", h.args, func(scan scanner) error { return scan(&exists) })
	if err != nil || !exists {
		return nil, cmp.Or(err, store.ErrNotFound)
	}
	err = t.query("SELECT name, LENGTH(data), revision FROM {p}values WHERE holder = ?", []any{h.key}, func(scan scanner) error {
		var value change.Stored
		err := scan(&value.Name, &value.Size, &value.Revision)
		held = append(held, value)
		return err
	})
	return held, err
}

func (t *tx) insertValue(holder []byte, name string, data []byte) error {
	return t.exec("INSERT INTO {p}values (holder, name, revision, data) VALUES (?, ?, ?, ?)", holder, []byte(name), t.revision, data)
}

// ClaimVisitor implements [store.ValueStore].
func (s *Store) ClaimVisitor(ctx context.Context, c store.Claim) (values map[string][]byte, err error) {
	id, holder := c.Visitor[:], visitorHolder(c.Visitor[:])
	err = s.call(ctx, func(ctx context.Context) error {
		return s.transact(ctx, holder, func(t *tx) error {
			now, mine := t.now.UnixMilli(), false
			err := t.exec("UPDATE {p}visitors SET claimed_by = ?, keep_until = ? WHERE id = ? AND keep_until > ? AND claimed_by IS NULL", c.Owner[:], millis(c.KeepUntil), id, now)
			if err == nil {
				err = t.query("SELECT TRUE FROM {p}visitors WHERE id = ? AND keep_until > ? AND claimed_by = ?", []any{id, now, c.Owner[:]},
					func(scan scanner) error { return scan(&mine) })
			}
			if err != nil || !mine {
				return cmp.Or(err, store.ErrNotFound)
			}
			values = map[string][]byte{}
			return t.query("SELECT name, data FROM {p}values WHERE holder = ?", []any{holder}, func(scan scanner) error {
				var name, data []byte
				err := scan(&name, &data)
				values[string(name)] = data
				return err
			})
		})
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}
