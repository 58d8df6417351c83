package middleware

import (
	"context"
)

// CheckToken is [Manager.Check] for a bare session token, as gRPC and Connect interceptors
// have. If the token satisfies p, it returns a context for [SessionFrom]. Otherwise it returns
// ctx and the error. Each call is judged afresh and counts as activity for
// [Config.IdleTimeout], so a stream can make one for each message.
func (m *Manager) CheckToken(ctx context.Context, token string, p Policy) (context.Context, error) {
	if err := m.checkPolicy(p); err != nil {
		return ctx, err
	}
	parent := ctx
	if last, ok := ctx.(*state); ok && last.manager == m && last.header == nil {
		parent = last.Context // or a stream's context would grow with each message
	}
	s := m.newState(parent, nil, tokenSources) // with no outer state, no answer is reused
	s.identifyToken(Bearer, token)
	if d := s.decide(ctx, true, p); d.cause != nil {
		return ctx, m.refuse(ctx, nil, d)
	}
	s.recordActivity()
	s.outer = stateFrom(parent)
	return s, nil
}
