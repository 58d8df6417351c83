package middleware

import (
	"context"
	"time"
)

// CheckToken is [Manager.Check] for a bare session token, as gRPC and Connect interceptors
// have. If the token satisfies p, it returns a context for [SessionFrom]. Otherwise it returns
// ctx and the error. The call counts as activity for [Config.IdleTimeout].
func (m *Manager) CheckToken(ctx context.Context, token string, p Policy) (context.Context, error) {
	if err := m.checkPolicy(p); err != nil {
		return ctx, err
	}
	s := &scope{Context: ctx, manager: m, outer: scopeFrom(ctx), sources: Header | Bearer, loadedAt: time.Now()}
	s.credential = &s.own
	s.credential = m.identifyToken(s, Bearer, token)
	if v := m.decide(ctx, s, true, p); v.cause != nil {
		if token == "" {
			v.source = 0
		}
		return ctx, m.refuse(ctx, nil, v)
	}
	s.recordActivity()
	return s, nil
}
