package middleware

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/store"
)

// valueCall is one call on a [Value], in terms of its JSON. nil stands for no value.
type valueCall struct {
	manager *Manager
	w       http.ResponseWriter // nil for a call that cannot make a visitor
	r       *http.Request
	name    string
	scope   *scope
	state   *requestValues
}

func (m *Manager) valueCall(w http.ResponseWriter, r *http.Request, name string) *valueCall {
	if w != nil && scopeFrom(r.Context()).nearest(m) == nil {
		// Only the response remembers an earlier login or visitor.
		r = r.Clone(r.Context())
		r.Header["Cookie"] = cookie.After(r.Header["Cookie"], w.Header())
	}
	s, _ := m.scopeOf(r, allSources)
	if s == anonymous {
		s = m.newScope(r, nil, allSources)
	}
	return &valueCall{m, w, r, name, s, s.credential.requestValues()}
}

func (c *valueCall) get() ([]byte, error) {
	var data []byte
	err := c.locked(func(h holder) (err error) {
		if c.state.read == nil && h != (holder{}) {
			c.state.read, err = c.manager.sessions.Values(c.r.Context(), h.key())
		}
		if errors.Is(err, store.ErrNotFound) && h.record == nil {
			c.state.read, err = map[string]store.Value{}, nil
		}
		data = c.state.read[c.name].Data
		return err
	})
	return data, c.explain(err)
}

func (c *valueCall) set(data []byte) error {
	return c.explain(c.locked(func(h holder) error {
		change, err := store.ValueChange{Holder: h.key(), Name: c.name, Data: data}, store.ErrNotFound
		if h != (holder{}) {
			err = c.manager.sessions.WriteValue(c.r.Context(), change)
		}
		if errors.Is(err, store.ErrNotFound) && h.record == nil {
			return c.startVisitor(data)
		}
		if err == nil {
			c.wrote(h, data)
		}
		return err
	}))
}

// swap does not hold the lock while edit runs, since that may use other values.
func (c *valueCall) swap(edit func([]byte) ([]byte, error)) error {
	var h holder
	if err := c.locked(func(found holder) error { h = found; return nil }); err != nil {
		return c.explain(err)
	}
	var data []byte
	var editErr error
	err := store.ErrNotFound
	if h != (holder{}) {
		err = c.manager.sessions.SwapValue(c.r.Context(), h.key(), c.name, func(old []byte) ([]byte, error) {
			data, editErr = edit(old)
			return data, editErr
		})
	}
	noVisitor := editErr == nil && errors.Is(err, store.ErrNotFound) && h.record == nil
	if noVisitor {
		data, editErr = edit(nil)
	}
	if editErr != nil {
		return editErr
	} else if err != nil && !noVisitor {
		return c.explain(err)
	}

	var holderChanged bool
	err = c.locked(func(current holder) error {
		if holderChanged = current.key() != h.key(); holderChanged {
			return nil
		} else if noVisitor {
			return c.startVisitor(data)
		}
		c.wrote(h, data)
		return nil
	})
	if !noVisitor {
		return nil // it is written, whatever has become of the session since
	} else if holderChanged { // by edit, or by another goroutine of this request
		return c.swap(edit)
	}
	return c.explain(err)
}

func (c *valueCall) locked(fn func(holder) error) error {
	c.state.mu.Lock()
	defer c.state.mu.Unlock()
	h, err := c.holder()
	if err != nil {
		return err
	}
	return fn(h)
}

// startVisitor always makes up a new id. One that the client brought may be known to others.
func (c *valueCall) startVisitor(data []byte) error {
	if data == nil {
		return nil
	}
	h := holder{visitor: cookie.NewVisitorID()}
	err := c.manager.sessions.WriteValue(c.r.Context(), store.ValueChange{Holder: h.key(), Name: c.name, Data: data, NewVisitor: true})
	if err == nil {
		c.state.visitor, c.state.read = h.visitor, map[string]store.Value{}
		c.wrote(h, data)
	}
	return err
}

func (c *valueCall) wrote(h holder, data []byte) {
	if c.state.read != nil {
		c.state.read[c.name] = store.Value{Data: data}
	}
	if h.record == nil && data != nil {
		usual := c.manager.sessions.Usual()
		c.manager.cookies.SetVisitor(c.w.Header(), h.visitor, usual.Lifespan, usual.TransientCookie)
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
	return c.manager.refuse(c.r.Context(), c.r, decision{cause: err, source: c.scope.credential.source})
}
