package store

import (
	"fmt"
	"slices"
	"time"
)

const (
	// clockSkew is how far in the future another machine may have dated an authentication.
	clockSkew = time.Minute
	// maxMethods is the length past which superseded methods are forgotten.
	maxMethods = 16
)

// Level returns AAL if it is set. Otherwise "totp", "lookup_secret" and
// "webauthn" are aal2, and every other name is aal1.
func (m Method) Level() AAL {
	switch {
	case m.AAL != AAL0:
		return m.AAL
	case m.Name == MethodTOTP || m.Name == MethodLookupSecret || m.Name == MethodWebAuthn:
		return AAL2
	}
	return AAL1
}

// standsAlone reports whether the method can cover several factors by itself.
func (m Method) standsAlone() bool {
	return m.Name == MethodPasskey || m.Name == MethodOIDC || m.Name == "saml"
}

func (m Method) isFirstFactor() bool { return m.Level() == AAL1 || m.standsAlone() }

// HasFirstFactor reports whether the session has an aal1 method, or a passkey,
// oidc or saml method of any level.
func (s *Session) HasFirstFactor() bool { return slices.ContainsFunc(s.Methods, Method.isFirstFactor) }

// Authenticate records that the user completed m. It sets AuthenticatedAt to now
// and raises AAL to what the methods justify. A level above aal1 takes a first
// factor plus a differently named higher one, or a passkey, oidc or saml method
// that states the level. The level never falls.
func (s *Session) Authenticate(m Method, now time.Time) error {
	if err := checkName("method name", m.Name); err != nil {
		return err
	}
	m.AAL = m.Level()
	if m.CompletedAt.IsZero() || m.CompletedAt.After(now) {
		m.CompletedAt = now
	}
	m.CompletedAt = m.CompletedAt.UTC()
	if _, err := m.MarshalJSON(); err != nil {
		return fmt.Errorf("method %w", err)
	}
	s.Methods = trimMethods(append(slices.Clip(s.Methods), m))
	s.AuthenticatedAt = now
	s.AAL = max(s.AAL, AAL1)
	for _, higher := range s.Methods {
		backs := func(first Method) bool { return first.isFirstFactor() && first.Name != higher.Name }
		if higher.standsAlone() || slices.ContainsFunc(s.Methods, backs) {
			s.AAL = max(s.AAL, higher.Level())
		}
	}
	return nil
}

// trimMethods drops the earliest entries that another of the same name and level
// makes redundant. The last entry always stays.
func trimMethods(methods []Method) []Method {
	for i := 0; len(methods) > maxMethods && i < len(methods)-1; {
		old := methods[i]
		supersedes := func(m Method) bool {
			return m.Name == old.Name && m.Level() == old.Level() && !m.CompletedAt.Before(old.CompletedAt)
		}
		if slices.ContainsFunc(methods[:i], supersedes) || slices.ContainsFunc(methods[i+1:], supersedes) {
			methods = slices.Delete(methods, i, i+1)
		} else {
			i++
		}
	}
	return methods
}

// Privileged reports whether the user authenticated less than maxAge before now.
// For a level above aal1, a method of at least that level must be as recent.
func (s *Session) Privileged(level AAL, maxAge time.Duration, now time.Time) bool {
	recent := func(t time.Time) bool {
		age := now.Sub(t)
		return age < maxAge && age >= -clockSkew
	}
	if !recent(s.AuthenticatedAt) {
		return false
	}
	return level <= AAL1 || slices.ContainsFunc(s.Methods, func(m Method) bool {
		return m.Level() >= level && recent(m.CompletedAt)
	})
}
