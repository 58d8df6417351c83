package middleware

import (
	"net/http"
	"strings"
)

// Source is a place in a request where a credential may be. Sources are always
// tried in the order below, and the first credential found decides.
type Source uint8

// The sources.
const (
	Header Source = 1 << iota // X-Session-Token
	Cookie                    // the session cookie, if its signature verifies
	Bearer                    // Authorization: Bearer

	tokenSources = Header | Bearer
	allSources   = tokenSources | Cookie
)

func (s Source) header() string {
	switch s {
	case Header:
		return "X-Session-Token"
	case Bearer:
		return "Authorization"
	}
	return "Cookie"
}

// Extract is [Manager.Load] for routes that accept only the given sources. It also
// narrows what an outer Load or Extract found, and never widens it. It panics if
// given no source or an unknown one.
func (m *Manager) Extract(sources ...Source) func(http.Handler) http.Handler {
	var set Source
	for _, source := range sources {
		if source == 0 || source&^allSources != 0 {
			panic("sessiongate: Extract was given an unknown Source")
		}
		set |= source
	}
	if set == 0 {
		panic("sessiongate: Extract needs at least one Source")
	}
	return func(next http.Handler) http.Handler { return m.loader(set, next) }
}

// headerToken returns the request's X-Session-Token, if its route takes one.
func headerToken(r *http.Request, sources Source) string {
	for _, value := range r.Header["X-Session-Token"] {
		if value = strings.TrimSpace(value); value != "" && sources&Header != 0 {
			return value
		}
	}
	return ""
}

// bearerToken is headerToken for Authorization.
func bearerToken(r *http.Request, sources Source) string {
	const scheme = "Bearer "
	for _, value := range r.Header["Authorization"] {
		if value = strings.TrimSpace(value); len(value) > len(scheme) && strings.EqualFold(value[:len(scheme)], scheme) && sources&Bearer != 0 {
			return strings.TrimSpace(value[len(scheme):])
		}
	}
	return ""
}
