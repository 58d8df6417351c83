// Package caching keeps personal responses out of HTTP caches.
//
// It imports only the standard library.
package caching

import (
	"net/http"
	"slices"
)

// Forbid sets "Cache-Control: no-store". It does not allocate if that is set already.
func Forbid(h http.Header) {
	current := h["Cache-Control"]
	if len(current) == 1 && current[0] == "no-store" {
		return
	}
	h["Cache-Control"] = []string{"no-store"}
}

// A Memory holds the header values that [ForbidWith] and [Vary] set, so that they need not
// allocate a slice for each. The header points into the Memory afterwards, so each response
// needs a Memory of its own. The zero value is ready to use.
type Memory struct {
	cacheControl [1]string
	vary         [1]string
}

// ForbidWith is like [Forbid], but keeps the header's value in m.
func ForbidWith(h http.Header, m *Memory) {
	m.cacheControl[0] = "no-store"
	h["Cache-Control"] = m.cacheControl[:]
}

// Vary adds name to the Vary header, unless one of the header's lines is that name already.
// If the header was empty, its value is kept in m.
func Vary(h http.Header, name string, m *Memory) {
	current := h["Vary"]
	if len(current) == 0 {
		m.vary[0] = name
		h["Vary"] = m.vary[:]
		return
	}

	if !slices.Contains(current, name) {
		// Clip makes append copy the slice, which other responses may share.
		h["Vary"] = append(slices.Clip(current), name)
	}
}
