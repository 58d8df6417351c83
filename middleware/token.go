package middleware

import (
	"context"
)

// CheckToken is [Manager.Check] for a bare session token, as gRPC and Connect interceptors
// have. If the token satisfies p, it returns a context for [SessionFrom]. Otherwise it returns
// ctx and the error. The call counts as activity for [Config.IdleTimeout].
func (m *Manager) CheckToken(ctx context.Context, token string, p Policy) (context.Context, error) {
	if err := m.checkPolicy(p); err != nil {
		return ctx, err
	}
	s := m.newState(ctx, stateFrom(ctx), tokenSources)
	if token != "" {
		s.identifyToken(Bearer, token)
	}
	if d := s.decide(ctx, true, p); d.cause != nil {
		return ctx, m.refuse(ctx, nil, d)
	}
	s.recordActivity()
	return s, nil
}
