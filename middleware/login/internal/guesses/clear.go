package guesses

import (
	"context"
	"slices"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// ClearIdentifier forgets the wrong passwords that were sent for an identifier, and the codes that were
// asked for with it.
func (l *Limiter) ClearIdentifier(ctx context.Context, identifier string) error {
	return l.clear(ctx, slices.Concat(
		l.passwordKeys(identifier),
		l.knownPasswordKeys(identifier),
		l.requestKeys(identifier),
		l.knownRequestKeys(identifier),
	))
}

// ClearIdentity forgets an identity's wrong codes, and all that its own sessions have tried or asked for.
func (l *Limiter) ClearIdentity(ctx context.Context, identityID string) error {
	keys := []expiring.Key{sessionKey(store.MethodPassword, identityID), sessionKey(codeRequest, identityID)}
	for _, method := range []string{store.MethodTOTP, store.MethodLookupSecret} {
		keys = append(keys, sessionKey(method, identityID))
		keys = append(keys, l.codeKeys(method, identityID, afterPassword)...)
		keys = append(keys, l.codeKeys(method, identityID, afterOther)...)
	}

	if err := l.clear(ctx, keys); err != nil {
		return err
	}
	return l.EndRun(ctx, identityID)
}

// EndRun forgets how many wrong authenticator codes in a row were sent for an identity.
func (l *Limiter) EndRun(ctx context.Context, identityID string) error {
	return l.clear(ctx, []expiring.Key{runKey(identityID, afterPassword), runKey(identityID, afterOther)})
}

func (l *Limiter) clear(ctx context.Context, keys []expiring.Key) error {
	for _, key := range keys {
		if err := l.cfg.Sessions.Expiring(key, triesName).Delete(ctx); err != nil {
			return err
		}
	}
	return nil
}
