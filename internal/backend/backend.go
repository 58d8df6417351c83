// Package backend separates a Manager from where its sessions come from: its own store, or a
// running Kratos. It may import store, internal/cookie and internal/lifecycle.
package backend

import (
	"context"
	"errors"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// A Backend holds all that differs between a Manager with its own store and one in front of Kratos.
type Backend struct {
	Reader

	// CookiePrefix begins the name of every session cookie. The Reader is given the rest of the name.
	CookiePrefix string

	// MaxCookies is how many of a request's session cookies are looked up.
	MaxCookies int

	// MaxLevel is the highest assurance level that the login page can be asked for.
	MaxLevel store.AAL

	// ReadOnly is nil for a Manager with its own store. Otherwise it is the error with which the
	// Manager refuses to start, change or list sessions, or to write their cookie.
	ReadOnly error

	// CheckReady, if set, finds an outage that the look-up of an unknown token would not show.
	CheckReady func(context.Context) error
}

// A Reader turns a cookie or a token from a request into a [Credential]. It does no I/O.
type Reader interface {
	// IsSessionCookie reports whether a cookie whose name is CookiePrefix and then suffix may hold
	// a session.
	IsSessionCookie(suffix string) bool

	// Cookie reads such a cookie. It reports false if the value cannot lead to a session.
	Cookie(suffix, value string) (Credential, bool)

	// Token reads a well-formed token, whose key the caller has already computed.
	Token(token string, key store.TokenKey) Credential
}

// A Credential is a cookie or a token that is ready to be looked up.
type Credential struct {
	cookie.Verified

	// Sessions finds the credential's session under Key.
	Sessions *lifecycle.Finder

	// Reissued, if set, returns the Set-Cookie lines that Kratos sent with the session.
	Reissued func() []string
}

// Own returns the backend of a Manager that keeps sessions in its own store. Its error begins with
// the name of a setting.
func Own(sessions *lifecycle.Sessions, cookies *cookie.Jar) (Backend, error) {
	if !cookies.HasSecret() {
		return Backend{}, errors.New("Secrets is empty")
	}

	return Backend{
		Reader:       &ownReader{sessions: sessions.Finder, cookies: cookies},
		CookiePrefix: cookies.Name(),
		MaxCookies:   4,
		MaxLevel:     store.AAL3,
	}, nil
}

// ownReader reads the tokens and cookies that a Manager has issued or imported.
type ownReader struct {
	sessions *lifecycle.Finder
	cookies  *cookie.Jar
}

func (o *ownReader) IsSessionCookie(suffix string) bool {
	return suffix == ""
}

func (o *ownReader) Cookie(_, value string) (Credential, bool) {
	verified, ok := o.cookies.Verify(value)
	return Credential{Verified: verified, Sessions: o.sessions}, ok
}

func (o *ownReader) Token(_ string, key store.TokenKey) Credential {
	return Credential{Verified: cookie.Verified{Key: key}, Sessions: o.sessions}
}
