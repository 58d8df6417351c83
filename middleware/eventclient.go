package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
)

// An event learns its client from the context in which it is reported. Behind Load or a gate, every
// context knows its request, because the state answers for requestKey. A call that may be made outside
// them gets such a context from contextOf.

// requestKey is the context key of the request that causes the context's events.
type requestKey struct{}

// contextOf returns r's context, in which events name r's client.
func (m *Manager) contextOf(r *http.Request) context.Context {
	if m.cfg.OnEvent == nil {
		return r.Context()
	}
	return context.WithValue(r.Context(), requestKey{}, r)
}

// clientOf returns the address and the user agent for an event that is reported in ctx. Both are empty
// if ctx belongs to no request.
func (m *Manager) clientOf(ctx context.Context) (address, userAgent string) {
	r, ok := ctx.Value(requestKey{}).(*http.Request)
	if !ok {
		return "", ""
	}

	// The address is cleaned too, because Config.ClientIP may take it from a header.
	return lifecycle.PrintableText(m.clientIP(r)), lifecycle.PrintableText(r.UserAgent())
}
