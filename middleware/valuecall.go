package middleware

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// valueCall is one call on a [Value], in terms of its JSON. nil stands for no value.
type valueCall struct {
	manager *Manager
	w       http.ResponseWriter // nil for a call that cannot make a visitor
	r       *http.Request
	name    string

	state   *state
	visitor cookie.VisitorID
	holder  store.Holder // the caller, as the store names it; zero for nobody
}

// valuesRead is the one read that a request's Get calls share, with its writes since.
type valuesRead struct {
	holder store.Holder
	byName map[string]store.Value
}

// locked finds out whose values the call is about, and runs fn before that can change.
func (c *valueCall) locked(fn func() error) error {
	m := c.manager
	defer lockRequest(c.w, c.r).Unlock()
	if c.state == nil || c.state.caller().record == nil {
		c.state = m.stateAfter(c.w, c.r)
	}
	switch record, err := c.state.liveRecord(c.r.Context()); {
	case err != nil:
		return err
	case record != nil:
		c.holder = lifecycle.HolderOf(record)
	case c.state.sources&Cookie == 0:
		return ErrNoSession
	case !m.passesOriginCheck(c.r):
		return ErrCrossOrigin
	default:
		c.visitor = *cmp.Or(c.state.caller().visitor, new(m.cookies.Visitor(c.state.header["Cookie"])))
		c.holder = store.Holder{Visitor: c.visitor.Key()}
	}
	if read := c.state.owner.values; read != nil && read.holder != c.holder {
		c.state.owner.values = nil
	}
	return fn()
}

func (c *valueCall) get() (data []byte, _ error) {
	err := c.locked(func() error {
		owner := c.state.owner
		if owner.values == nil {
			byName, err := c.manager.sessions.Values(c.r.Context(), c.holder, "")
			if err != nil {
				return err
			}
			owner.values = &valuesRead{c.holder, byName}
		}
		data = owner.values.byName[c.name].Data
		return nil
	})
	return data, c.explain(err)
}

func (c *valueCall) set(data []byte) error {
	return c.explain(c.locked(func() error { return c.write(store.ValueChange{Data: data}) }))
}

// swap does not hold the lock while edit runs, since that may use other values.
func (c *valueCall) swap(edit func([]byte) ([]byte, error)) error {
	var editErr error
	err := c.manager.sessions.RetryConflicts(c.r.Context(), func() error {
		var old map[string]store.Value
		err := c.locked(func() (err error) {
			if old, err = c.manager.sessions.Values(c.r.Context(), c.holder, c.name); err == nil {
				c.remember(old[c.name].Data)
			}
			return err
		})
		if err != nil {
			return err
		}
		holder, change := c.holder, store.ValueChange{IfUnchanged: true, Revision: old[c.name].Revision}
		if change.Data, editErr = edit(old[c.name].Data); editErr != nil || (change.Data == nil && change.Revision == 0) {
			return nil //nolint:nilerr // the application's error must not be retried or explained as the store's
		}
		return c.locked(func() error {
			if c.holder != holder {
				return store.ErrConflict
			}
			return c.write(change)
		})
	})
	return cmp.Or(editErr, c.explain(err))
}

func (c *valueCall) write(change store.ValueChange) error {
	m := c.manager
	change.Holder, change.Name = c.holder, c.name
	err := m.sessions.WriteValue(c.r.Context(), change)
	switch {
	case errors.Is(err, lifecycle.ErrNoVisitor) && change.Data == nil:
		err = nil
	case errors.Is(err, lifecycle.ErrNoVisitor):
		// The id is always new. One that the client brought may be known to others.
		c.visitor = m.cookies.NewVisitorID(c.state.header["Cookie"])
		change.Holder, change.NewVisitor = store.Holder{Visitor: c.visitor.Key()}, true
		if err = m.sessions.WriteValue(c.r.Context(), change); err == nil {
			c.state.becameVisitor(c.visitor)
			c.state.owner.values = &valuesRead{change.Holder, map[string]store.Value{}}
		}
	case errors.Is(err, lifecycle.ErrVisitorSignedIn):
		m.cookies.RemoveVisitor(c.w.Header(), c.r.Header["Cookie"])
		err = ErrNoSession
	}
	if err != nil {
		c.state.owner.values = nil // the write may have been made all the same
		return err
	}
	if c.remember(change.Data); change.Holder.Visitor != (store.Visitor{}) && change.Data != nil {
		m.cookies.SetVisitor(c.w.Header(), c.visitor, m.cfg.Lifespan, m.cfg.TransientCookie)
	}
	return nil
}

func (c *valueCall) remember(data []byte) {
	if read := c.state.owner.values; read != nil {
		read.byName[c.name] = store.Value{Data: data}
	}
}

func (c *valueCall) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrTooLarge):
		return fmt.Errorf("sessiongate: the value %q is %w: a session or visitor holds at most 256 KiB and 128 names", c.name, err)
	case errors.Is(err, store.ErrNotFound):
		err = ErrNoSession
	}
	return c.manager.refuse(c.r.Context(), c.r, decision{cause: err, source: c.state.caller().source})
}
