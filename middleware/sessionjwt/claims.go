package sessionjwt

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/sessiongate/sessiongate/store"
)

// clockSkew is how far an upstream's clock may be behind before it rejects a new token.
const clockSkew = 30 * time.Second

// claims are the claims that the Signer itself sets.
type claims struct {
	jwt.Claims
	SessionID string           `json:"sid"`
	Level     string           `json:"acr"`
	Methods   []string         `json:"amr"`
	AuthTime  *jwt.NumericDate `json:"auth_time,omitempty"`
}

// reservedNames are the JSON names of the fields of claims.
var reservedNames = []string{
	"iss", "sub", "aud", "exp", "nbf", "iat", "jti",
	"sid", "acr", "amr", "auth_time",
}

// standardClaims returns the claims of a token for session that is issued at now.
func (s *Signer) standardClaims(session *store.Session, now time.Time) claims {
	ttl := min(s.opts.TTL, session.ExpiresAt.Sub(now))

	var audience jwt.Audience
	if s.opts.Audience != "" {
		audience = jwt.Audience{s.opts.Audience}
	}

	return claims{
		Claims: jwt.Claims{
			Issuer:    s.opts.Issuer,
			Subject:   session.Identity.ID,
			Audience:  audience,
			ID:        rand.Text(),
			IssuedAt:  jwt.NewNumericDate(now),
			NotBefore: jwt.NewNumericDate(now.Add(-clockSkew)),
			Expiry:    jwt.NewNumericDate(now.Add(ttl)),
		},
		SessionID: session.ID.String(),
		Level:     session.AAL.String(),
		Methods:   methodNames(session),
		AuthTime:  jwt.NewNumericDate(authTime(session)),
	}
}

// methodNames returns the names of the session's methods without duplicates. The result is never
// nil, so that "amr" is always an array.
func methodNames(session *store.Session) []string {
	names := []string{}
	for _, method := range session.Methods {
		if !slices.Contains(names, method.Name) {
			names = append(names, method.Name)
		}
	}
	return names
}

// authTime returns when the session's newest method was completed. If no method says so, it
// returns the session's AuthenticatedAt.
func authTime(session *store.Session) time.Time {
	var newest time.Time
	for _, method := range session.Methods {
		if method.CompletedAt.After(newest) {
			newest = method.CompletedAt
		}
	}
	return cmp.Or(newest, session.AuthenticatedAt)
}

// customClaims returns a copy of the result of Options.Claims, without the reserved names.
func (s *Signer) customClaims(session *store.Session) (map[string]any, error) {
	custom := map[string]any{}
	if s.opts.Claims == nil {
		return custom, nil
	}

	given, err := s.opts.Claims(session.Clone())
	if err != nil {
		return nil, fmt.Errorf("sessionjwt: Options.Claims: %w", err)
	}

	for name, value := range given {
		if !isReserved(name) {
			custom[name] = value
		}
	}
	return custom, nil
}

// isReserved reports whether name is one of reservedNames. It ignores letter case, because some
// JSON decoders do too: encoding/json reads "Sub" as "sub".
func isReserved(name string) bool {
	return slices.ContainsFunc(reservedNames, func(reserved string) bool {
		return strings.EqualFold(name, reserved)
	})
}
