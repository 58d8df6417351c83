package middleware

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// valueCall is one call of a method of [Value]. It deals in the value's JSON, and nil data stands for
// no value.
type valueCall struct {
	manager *Manager
	w       http.ResponseWriter // nil for a call that cannot make a visitor
	r       *http.Request
	name    string

	// These fields are set by findHolder.
	state   *state
	visitor cookie.VisitorID
	holder  store.Holder // the store's name for the caller; zero for nobody
}

// valuesRead holds all the values of one holder, for the Get calls of a request to share. The request's
// own writes are applied to it.
type valuesRead struct {
	holder store.Holder
	byName map[string]store.Value
}

// get returns the value's data.
func (c *valueCall) get() ([]byte, error) {
	var data []byte
	err := c.withHolder(func() (err error) {
		data, err = c.readShared()
		return err
	})
	return data, c.explain(err)
}

// set writes the value's data, whatever the value was before.
func (c *valueCall) set(data []byte) error {
	err := c.withHolder(func() error {
		return c.write(store.ValueChange{Data: data})
	})
	return c.explain(err)
}

// swap atomically replaces the value's data with the result of edit. The request is not locked while
// edit runs, because edit may use other values.
func (c *valueCall) swap(edit func(old []byte) ([]byte, error)) error {
	// The application's error is kept apart, so that it is neither retried nor taken for the store's.
	var editErr error

	err := c.manager.sessions.RetryConflicts(c.r.Context(), func() error {
		old, err := c.readLatest()
		if err != nil {
			return err
		}

		data, err := edit(old.Data)
		if err != nil {
			editErr = err
			return nil //nolint:nilerr // The error is returned below.
		}
		return c.writeIfUnchanged(old, data)
	})

	if editErr != nil {
		return editErr
	}
	return c.explain(err)
}

// readLatest reads the value from the store, even if the request has read it before.
func (c *valueCall) readLatest() (store.Value, error) {
	var value store.Value
	err := c.withHolder(func() error {
		values, err := c.manager.sessions.Values(c.r.Context(), c.holder, c.name)
		if err != nil {
			return err
		}

		value = values[c.name]
		c.remember(value.Data)
		return nil
	})
	return value, err
}

// writeIfUnchanged replaces what readLatest has just returned. It returns [store.ErrConflict] if the
// value has been written since, or if the request now has another caller.
func (c *valueCall) writeIfUnchanged(old store.Value, data []byte) error {
	nothingToDelete := data == nil && old.Revision == 0
	if nothingToDelete {
		return nil
	}

	holderAtRead := c.holder
	return c.withHolder(func() error {
		if c.holder != holderAtRead {
			return store.ErrConflict
		}
		return c.write(store.ValueChange{Data: data, IfUnchanged: true, Revision: old.Revision})
	})
}

// explain turns an error of the call into one for the application. It may call Config.OnEvent, so the
// request must not be locked.
func (c *valueCall) explain(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, ErrTooLarge) {
		return fmt.Errorf("sessiongate: the value %q is %w: a session or visitor holds at most 256 KiB and 128 names",
			c.name, err)
	}

	// The store has found that the session has ended.
	if errors.Is(err, store.ErrNotFound) {
		err = ErrNoSession
	}
	return c.manager.refuseCaller(c.r, c.state, err)
}

// withHolder finds out whose values the call is about, and runs fn before that can change. The methods
// below it in this file run under its lock.
func (c *valueCall) withHolder(fn func() error) error {
	lock := lockRequest(c.w, c.r)
	defer lock.Unlock()

	if err := c.findHolder(); err != nil {
		return err
	}

	// What the request has read is of no use once it has signed in or out.
	shared := c.state.callerState
	if shared.values != nil && shared.values.holder != c.holder {
		shared.values = nil
	}
	return fn()
}

func (c *valueCall) findHolder() error {
	m := c.manager

	// Between two steps of a call, another goroutine may have made a guest into a visitor or a user.
	if c.state == nil || c.state.caller().record == nil {
		c.state = m.currentState(c.w, c.r)
	}

	record, err := c.state.liveRecord(c.r.Context())
	if err != nil {
		return err
	}
	if record != nil {
		c.holder = lifecycle.HolderOf(record)
		return nil
	}

	// A visitor lives in a cookie, so the rules for the session cookie apply to it too.
	if c.state.sources&Cookie == 0 {
		return ErrNoSession
	}
	if !m.passesOriginCheck(c.r) {
		return ErrCrossOrigin
	}

	if id := c.state.caller().visitor; id != nil {
		c.visitor = *id
	} else {
		c.visitor = m.cookies.Visitor(c.state.header["Cookie"])
	}
	c.holder = store.Holder{Visitor: c.visitor.Key()}
	return nil
}

// readShared returns the value's data. The first such call in a request reads all the holder's values.
func (c *valueCall) readShared() ([]byte, error) {
	shared := c.state.callerState
	if shared.values == nil {
		byName, err := c.manager.sessions.Values(c.r.Context(), c.holder, "")
		if err != nil {
			return nil, err
		}
		shared.values = &valuesRead{holder: c.holder, byName: byName}
	}
	return shared.values.byName[c.name].Data, nil
}

// write makes a change to the value, and lets the rest of the request see it.
func (c *valueCall) write(change store.ValueChange) error {
	change.Holder = c.holder
	change.Name = c.name

	if err := c.writeToStore(change); err != nil {
		// The write may have been made all the same, so the next Get has to ask the store.
		c.state.callerState.values = nil
		return err
	}
	c.remember(change.Data)

	// Each write but a deletion gives a visitor a new lifespan, and its cookie has to keep up.
	isVisitor := c.holder.Visitor != store.Visitor{}
	if isVisitor && change.Data != nil {
		m := c.manager
		m.cookies.SetVisitor(c.w.Header(), c.visitor, m.cfg.Lifespan, m.cfg.TransientCookie)
	}
	return nil
}

// writeToStore makes the change, and first makes the caller a visitor if that is needed.
func (c *valueCall) writeToStore(change store.ValueChange) error {
	err := c.manager.sessions.WriteValue(c.r.Context(), change)

	switch {
	case errors.Is(err, lifecycle.ErrNoVisitor) && change.Data == nil:
		// There is nothing to delete.
		return nil

	case errors.Is(err, lifecycle.ErrNoVisitor):
		return c.writeAsNewVisitor(change)

	case errors.Is(err, lifecycle.ErrVisitorSignedIn):
		c.manager.cookies.RemoveVisitor(c.w.Header(), c.r.Header["Cookie"])
		return ErrNoSession
	}
	return err
}

func (c *valueCall) writeAsNewVisitor(change store.ValueChange) error {
	// The id is always a new one, because others may know an id that the client has brought along.
	id := c.manager.cookies.NewVisitorID(c.state.header["Cookie"])
	change.Holder = store.Holder{Visitor: id.Key()}
	change.NewVisitor = true

	if err := c.manager.sessions.WriteValue(c.r.Context(), change); err != nil {
		return err
	}

	c.visitor = id
	c.holder = change.Holder
	c.state.setVisitor(id)
	c.state.callerState.values = &valuesRead{holder: c.holder, byName: map[string]store.Value{}}
	return nil
}

// remember updates what the request has read, if it has read anything.
func (c *valueCall) remember(data []byte) {
	if read := c.state.callerState.values; read != nil {
		read.byName[c.name] = store.Value{Data: data}
	}
}
