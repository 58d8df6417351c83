package store

import (
	"fmt"
	"slices"
	"time"
)

const (
	// clockSkew is how far in the future another machine may have dated an authentication.
	clockSkew = time.Minute

	// maxMethods is the number of methods above which a session forgets the superseded ones.
	maxMethods = 16

	// methodSAML is the name that Ory gives to a login at a SAML provider.
	methodSAML = "saml"
)

// Level returns the method's assurance level. That is the AAL field, if it is set. Otherwise the
// methods "totp", "lookup_secret" and "webauthn" are aal2, and all other methods are aal1.
func (m Method) Level() AAL {
	if m.AAL != AAL0 {
		return m.AAL
	}

	switch m.Name {
	case MethodTOTP, MethodLookupSecret, MethodWebAuthn:
		return AAL2
	default:
		return AAL1
	}
}

// standsAlone reports whether the method can cover several factors by itself, and so needs no
// other method before its level counts.
func (m Method) standsAlone() bool {
	return m.Name == MethodPasskey || m.Name == MethodOIDC || m.Name == methodSAML
}

func (m Method) isFirstFactor() bool {
	return m.Level() == AAL1 || m.standsAlone()
}

// supersedes reports whether m makes old redundant: it has the same name and level, and is at
// least as recent.
func (m Method) supersedes(old Method) bool {
	return m.Name == old.Name && m.Level() == old.Level() && !m.CompletedAt.Before(old.CompletedAt)
}

// HasFirstFactor reports whether the session has a method of level aal1, or a passkey, oidc or
// saml method of any level.
func (s *Session) HasFirstFactor() bool {
	return slices.ContainsFunc(s.Methods, Method.isFirstFactor)
}

// Authenticate records that the user has completed m. It sets AuthenticatedAt to now, and raises
// AAL to the level that the session's methods justify. It never lowers the level.
//
// There are two ways to reach a level above aal1. One is a first factor together with a method of
// that level that has a different name. The other is a passkey, oidc or saml method whose AAL
// field states the level.
//
// If m is not valid, Authenticate returns an error and leaves the session unchanged.
func (s *Session) Authenticate(m Method, now time.Time) error {
	if err := checkName("method name", m.Name); err != nil {
		return err
	}

	m.AAL = m.Level()
	if m.CompletedAt.IsZero() || m.CompletedAt.After(now) {
		m.CompletedAt = now
	}
	m.CompletedAt = m.CompletedAt.UTC()

	// A method that cannot be marshaled would break every later response with this session in it.
	if _, err := m.MarshalJSON(); err != nil {
		return fmt.Errorf("method %w", err)
	}

	// Clip makes append copy the list, whose memory may be shared with a stored record.
	methods := append(slices.Clip(s.Methods), m)
	s.Methods = trimMethods(methods)
	s.AuthenticatedAt = now
	s.AAL = max(s.AAL, justifiedLevel(s.Methods))
	return nil
}

// justifiedLevel returns the highest level that the methods justify, which is at least aal1.
func justifiedLevel(methods []Method) AAL {
	level := AAL1
	for _, m := range methods {
		hasOtherFirstFactor := slices.ContainsFunc(methods, func(other Method) bool {
			return other.isFirstFactor() && other.Name != m.Name
		})
		if m.standsAlone() || hasOtherFirstFactor {
			level = max(level, m.Level())
		}
	}
	return level
}

// trimMethods deletes superseded entries, earliest first, for as long as there are more than
// maxMethods entries. It never deletes the last entry.
func trimMethods(methods []Method) []Method {
	i := 0
	for len(methods) > maxMethods && i < len(methods)-1 {
		if isSuperseded(methods, i) {
			methods = slices.Delete(methods, i, i+1)
		} else {
			i++
		}
	}
	return methods
}

// isSuperseded reports whether another entry of methods makes methods[i] redundant.
func isSuperseded(methods []Method, i int) bool {
	for j, other := range methods {
		if j != i && other.supersedes(methods[i]) {
			return true
		}
	}
	return false
}

// Privileged reports whether the user authenticated less than maxAge before now. If level is above
// aal1, the user must also have completed a method of at least that level within that time.
func (s *Session) Privileged(level AAL, maxAge time.Duration, now time.Time) bool {
	isRecent := func(t time.Time) bool {
		age := now.Sub(t)
		return age < maxAge && age >= -clockSkew
	}

	if !isRecent(s.AuthenticatedAt) {
		return false
	}
	if level <= AAL1 {
		return true
	}
	return slices.ContainsFunc(s.Methods, func(m Method) bool {
		return m.Level() >= level && isRecent(m.CompletedAt)
	})
}
