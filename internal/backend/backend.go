// Package backend is the seam between a Manager and where its sessions come from: its own
// store, or a running Kratos. It may import store, internal/cookie and internal/lifecycle.
package backend

import (
	"errors"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// Backend is all that differs between the two.
type Backend struct {
	Reader
	// CookiePrefix begins the name of every session cookie. The Reader is given the rest.
	CookiePrefix string
	// MaxCookies is how many of a request's session cookies are looked up.
	MaxCookies int
	// MaxLevel is the highest that the login page can be asked for.
	MaxLevel store.AAL
	// ReadOnly is why the Manager can neither change sessions nor write their cookie, or nil.
	ReadOnly error
}

// Reader prepares the look-up of what a request presents. It does no I/O.
type Reader interface {
	IsSessionCookie(suffix string) bool
	// Cookie fails for a value that cannot lead to a session.
	Cookie(suffix, value string) (Credential, bool)
	// Token takes a well-formed token and its key.
	Token(token string, key store.TokenKey) Credential
}

// Credential leads to a session, if that is live.
type Credential struct {
	cookie.Verified
	// Sessions finds it under Key.
	Sessions *lifecycle.Sessions
	// Reissued, if set, returns the Set-Cookie lines that came with the session.
	Reissued func() []string
}

// Remote is a Config.Store that stands for another server.
type Remote interface {
	store.Store
	Backend(*lifecycle.Sessions) Backend
}

// For returns the backend of a Config.Store. Its error begins with a setting's name.
func For(st store.Store, sessions *lifecycle.Sessions, cookies *cookie.Jar) (Backend, error) {
	if remote, ok := st.(Remote); ok {
		return remote.Backend(sessions), nil
	}
	if !cookies.HasSecret() {
		return Backend{}, errors.New("Secrets is empty")
	}
	return Backend{Reader: &own{sessions, cookies}, CookiePrefix: cookies.Name(), MaxCookies: 4, MaxLevel: store.AAL3}, nil
}

// own reads the tokens and cookies that a Manager issued or imported.
type own struct {
	sessions *lifecycle.Sessions
	cookies  *cookie.Jar
}

func (o *own) IsSessionCookie(suffix string) bool { return suffix == "" }

func (o *own) Cookie(_, value string) (Credential, bool) {
	verified, ok := o.cookies.Verify(value)
	return Credential{Verified: verified, Sessions: o.sessions}, ok
}

func (o *own) Token(_ string, key store.TokenKey) Credential {
	return Credential{Verified: cookie.Verified{Key: key}, Sessions: o.sessions}
}
