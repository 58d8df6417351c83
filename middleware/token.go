package middleware

import (
	"context"
)

// CheckToken is like [Manager.Check] for a session token that comes without an HTTP request, as in a
// gRPC or Connect interceptor. If the token's session satisfies p, CheckToken returns a context in
// which [SessionFrom] finds that session. Otherwise it returns ctx and the error.
//
// Each call looks the session up again, and counts as activity for [Config.IdleTimeout]. So a stream
// can make one call for each message. [Policy.SameUser] asks nothing of a token.
func (m *Manager) CheckToken(ctx context.Context, token string, p Policy) (context.Context, error) {
	if err := m.checkPolicy(p); err != nil {
		return ctx, err
	}

	// A stream may pass in the context from its last call. The new context replaces that one instead
	// of wrapping it, or the chain of contexts would grow with each message.
	parent := ctx
	if last, ok := ctx.(*state); ok && last.manager == m && last.header == nil {
		parent = last.Context
	}

	// The state has no outer state until it has been judged, so that no earlier answer is reused.
	s := m.newState(parent, nil, tokenSources)
	s.identifyToken(Bearer, token)

	d := s.decide(ctx, nil, true, p)
	if d.cause != nil {
		return ctx, m.refuse(ctx, nil, d)
	}

	s.recordActivity()
	s.outer = stateFrom(parent)
	return s, nil
}
