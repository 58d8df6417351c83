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

// rawCredentials is what a request has in the permitted sources, as yet unverified.
type rawCredentials struct {
	header, bearer string
	cookieLines    []string // nil unless they mention our cookie's name
}

func (m *Manager) extract(r *http.Request, sources Source) (raw rawCredentials) {
	if sources&Header != 0 {
		for _, value := range r.Header["X-Session-Token"] {
			if raw.header = strings.TrimSpace(value); raw.header != "" {
				return raw
			}
		}
	}
	if sources&Cookie != 0 {
		lines := r.Header["Cookie"]
		for _, line := range lines {
			if strings.Contains(line, m.backend.CookieMention) {
				raw.cookieLines = lines
			}
		}
	}
	if sources&Bearer != 0 {
		const scheme = "Bearer "
		for _, value := range r.Header["Authorization"] {
			if raw.bearer == "" && len(value) > len(scheme) && strings.EqualFold(value[:len(scheme)], scheme) {
				raw.bearer = strings.TrimSpace(value[len(scheme):])
			}
		}
	}
	return raw
}

func (raw rawCredentials) hasToken() bool { return raw.header != "" || raw.bearer != "" }
