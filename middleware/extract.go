package middleware

import (
	"net/http"
	"strings"
)

// A Source is a place in a request where a credential may be.
type Source uint8

// The sources are always tried in this order, and the first credential that is found decides.
const (
	Header Source = 1 << iota // the X-Session-Token header
	Cookie                    // the session cookie, if its signature is valid
	Bearer                    // the Authorization header, with the scheme Bearer

	tokenSources = Header | Bearer
	allSources   = tokenSources | Cookie
)

// headerName returns the name of the request header that the source is read from.
func (s Source) headerName() string {
	switch s {
	case Header:
		return "X-Session-Token"
	case Bearer:
		return "Authorization"
	}
	return "Cookie"
}

// Extract is like [Manager.Load] for routes that accept a credential only from the given sources.
// Behind another Load or Extract, it can narrow the sources but never widen them. It panics if it
// is given no source, or an unknown one.
func (m *Manager) Extract(sources ...Source) func(http.Handler) http.Handler {
	if len(sources) == 0 {
		panic("sessiongate: Extract needs at least one Source")
	}

	var accepted Source
	for _, source := range sources {
		if source == 0 || source&^allSources != 0 {
			panic("sessiongate: Extract was given an unknown Source")
		}
		accepted |= source
	}

	return func(next http.Handler) http.Handler {
		return m.loader(accepted, next)
	}
}

// headerToken returns the request's X-Session-Token, if that is among the accepted sources.
func headerToken(r *http.Request, accepted Source) string {
	if accepted&Header == 0 {
		return ""
	}

	for _, value := range r.Header["X-Session-Token"] {
		if tok := strings.TrimSpace(value); tok != "" {
			return tok
		}
	}
	return ""
}

// bearerToken returns the request's bearer token, if that is among the accepted sources.
func bearerToken(r *http.Request, accepted Source) string {
	if accepted&Bearer == 0 {
		return ""
	}

	for _, value := range r.Header["Authorization"] {
		scheme, tok, ok := strings.Cut(strings.TrimSpace(value), " ")
		if ok && strings.EqualFold(scheme, "Bearer") {
			return strings.TrimSpace(tok)
		}
	}
	return ""
}
