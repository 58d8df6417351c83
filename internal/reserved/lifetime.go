package reserved

import (
	"strconv"
	"strings"
	"time"
)

// Lifetime has the same fields as middleware.Lifetime, so that each converts to the other.
type Lifetime struct {
	Lifespan, IdleTimeout time.Duration
	TransientCookie       bool
}

// usualLifetimePrefix begins the member's text if the session has no lifetime of its own.
const usualLifetimePrefix = version + "0,0,"

// damagedLifetime is given to a session whose member cannot be read. It is so short that the
// session has ended.
var damagedLifetime = Lifetime{Lifespan: time.Nanosecond, IdleTimeout: time.Nanosecond}

// Into returns a stored session's Extra with this lifetime, and with all else as it was.
func (l Lifetime) Into(extra string) string {
	own := l.fields()

	f := fieldsOrUsual(extra)
	f.lifespan = own.lifespan
	f.idleTimeout = own.idleTimeout
	f.transient = own.transient
	return f.into(extra)
}

func (l Lifetime) fields() fields {
	f := fields{
		lifespan:    strconv.FormatInt(int64(l.Lifespan), 10),
		idleTimeout: strconv.FormatInt(int64(l.IdleTimeout), 10),
	}
	if l.TransientCookie {
		f.transient = "t"
	}
	return f
}

// LifetimeIn returns a stored session's own lifetime, or usual if it has none.
func LifetimeIn(extra string, usual Lifetime) Lifetime {
	// Most sessions have no Extra, and each request comes here several times.
	if extra == "" {
		return usual
	}

	text := memberText(extra)
	if strings.HasPrefix(text, usualLifetimePrefix) {
		return usual
	}

	f, ok := parseFields(text)
	if !ok {
		return usual
	}

	lifespan, err := strconv.ParseInt(f.lifespan, 10, 64)
	if err != nil || lifespan <= 0 {
		return damagedLifetime
	}
	idleTimeout, err := strconv.ParseInt(f.idleTimeout, 10, 64)
	if err != nil || idleTimeout < 0 {
		return damagedLifetime
	}

	return Lifetime{
		Lifespan:        time.Duration(lifespan),
		IdleTimeout:     time.Duration(idleTimeout),
		TransientCookie: f.transient == "t",
	}
}
