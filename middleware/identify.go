package middleware

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/dbsc"
	"github.com/sessiongate/sessiongate/internal/hooks"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// Bounds on the work that a request with many session cookies can cause.
const (
	maxCookieChecks  = 64
	maxCookieLookups = 4
)

// identifier finds out whose a request is.
type identifier struct {
	sessions      *lifecycle.Sessions
	cookies       *cookie.Jar
	devices       *dbsc.Binder
	crossOrigin   *http.CrossOriginProtection
	remote        hooks.Remote // nil unless Kratos keeps the sessions
	cookieMention string       // in any Cookie header that matters
}

// scopeOf returns this Manager's view of r. It is new, and not yet in r's context,
// unless the innermost scope there already serves.
func (id *identifier) scopeOf(r *http.Request, sources Source) (s *scope, isNew bool) {
	outer := scopeFrom(r.Context())
	mine := outer.nearest(id)
	sameRequest := mine != nil && mine.describes(r)
	if mine != nil {
		sources &= mine.sources
		if sameRequest && mine == outer && sources == mine.sources {
			return mine, false
		}
	}
	raw := extract(r, sources, id.cookieMention)
	if outer == nil && sources == allSources && raw.empty() {
		return anonymous, false
	}
	s = id.newScope(r, outer, sources)
	if s.hasToken = raw.hasToken(); sameRequest && mine.credential.source&sources != 0 {
		s.credential = mine.credential
	} else {
		s.credential = id.identify(s, r, &raw)
	}
	if s.credential.source == 0 && mine != nil && mine.credential.source == 0 && slices.Equal(mine.header["Cookie"], r.Header["Cookie"]) {
		s.credential = mine.credential // the same visitor
	}
	return s, true
}

// newScope returns one with no credential.
func (id *identifier) newScope(r *http.Request, outer *scope, sources Source) *scope {
	s := &scope{Context: r.Context(), identifier: id, outer: outer, sources: sources, header: r.Header, method: r.Method, loadedAt: time.Now()}
	s.credential = &s.own
	return s
}

// sourcesOf returns the sources that r's route accepts.
func (id *identifier) sourcesOf(r *http.Request) Source {
	if s := scopeFrom(r.Context()).nearest(id); s != nil {
		return s.sources
	}
	return allSources
}

// identify fills in s's own credential, or returns that of an outer scope that has
// already looked the same token up.
func (id *identifier) identify(s *scope, r *http.Request, raw *rawCredentials) *credential {
	if raw.header != "" {
		return id.identifyToken(s, Header, raw.header)
	}
	c := id.identifyCookie(s, r, raw.cookieLines)
	if c.source == 0 && raw.bearer != "" {
		return id.identifyToken(s, Bearer, raw.bearer)
	}
	return c
}

func (id *identifier) identifyToken(s *scope, source Source, tok string) *credential {
	s.own.source = source
	if key, ok := token.Key(tok); ok && id.remote != nil {
		return id.ask(s, Header|Bearer, id.remote.Ask("", tok))
	} else if ok {
		if known := s.outer.credentialFor(id, Header|Bearer, key); known != nil {
			return known
		}
		id.lookUp(s, key)
	}
	return &s.own
}

// identifyCookie takes the first cookie that has a live session.
func (id *identifier) identifyCookie(s *scope, r *http.Request, cookieLines []string) *credential {
	if id.remote != nil {
		return id.identifyRemoteCookie(s, r, cookieLines)
	}
	c, checks, lookups := &s.own, 0, 0
	for value := range cookie.Values(cookieLines, id.cookies.Name()) {
		if checks++; checks > maxCookieChecks || lookups == maxCookieLookups {
			break
		}
		verified, ok := id.cookies.Verify(value)
		if !ok || verified.Key == c.key {
			continue
		}
		if c.source = Cookie; !id.cookieMayCount(r) {
			c.err = ErrCrossOrigin
			break
		}
		lookups++
		if known := s.outer.credentialFor(id, Cookie, verified.Key); known != nil {
			return known
		}
		record := id.lookUp(s, verified.Key)
		if c.cookie = value; record != nil {
			c.outdated = verified.Outdated(record.Session.ExpiresAt)
			break
		}
		if c.err != nil || id.recoverLostCookie(s, cookieLines) {
			break
		}
	}
	return c
}

func (id *identifier) lookUp(s *scope, key store.TokenKey) *store.Record {
	record, err := s.sessions().FindLive(s.Context, key, s.loadedAt)
	s.own.key = key
	return id.adopt(s, record, err)
}

// adopt makes the outcome of a look-up the request's. It returns the record if that counts.
func (id *identifier) adopt(s *scope, record *store.Record, err error) *store.Record {
	if record != nil {
		if err = id.checkDevice(s, record); err != nil {
			record = nil
		}
	}
	s.own.err, s.own.wasLive = err, record != nil
	s.own.record.Store(record)
	return record
}

// recoverLostCookie looks for the token that replaced a dead cookie's. It reports whether that
// settles the request.
func (id *identifier) recoverLostCookie(s *scope, cookieLines []string) bool {
	c := &s.own
	prompt, ok := id.cookies.Prompt(cookieLines, c.key)
	if !ok {
		return false
	}
	next, key := prompt.NextToken(id.cookies.Token(c.cookie))
	record, err := id.sessions.Recover(s.Context, key, s.loadedAt)
	if id.adopt(s, record, err) != nil {
		c.next, c.outdated = &next, true
	}
	return record != nil || err != nil
}

// cookieMayCount applies the cross-origin check. A WebSocket handshake is a GET
// that opens a channel for writes, so it is judged as a POST.
func (id *identifier) cookieMayCount(r *http.Request) bool {
	for _, value := range r.Header["Upgrade"] {
		if strings.Contains(strings.ToLower(value), "websocket") {
			r = r.WithContext(r.Context())
			r.Method = http.MethodPost
			break
		}
	}
	return id.crossOrigin.Check(r) == nil
}
