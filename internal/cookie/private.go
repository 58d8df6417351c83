package cookie

import (
	"net/http"
	"time"
)

// maxTransientLifetime limits a cookie that is meant to last until the browser closes. Some
// browsers are never closed, or restore such cookies when they start.
const maxTransientLifetime = 30 * 24 * time.Hour

// A Private is an encrypted, host-only cookie that a package such as login or draft keeps for
// its own use. It is safe for concurrent use.
type Private struct {
	sealed sealedCookie
}

// Private returns the private cookie of the given kind. The kind is part of the cookie's name,
// and each kind has its own keys.
func (j *Jar) Private(kind string) (Private, error) {
	sealed, err := newSealedCookie(kind, "", j.settings, j.secrets)
	if err != nil {
		return Private{}, err
	}
	return Private{sealed: sealed}, nil
}

// Get returns the text of the first such cookie in a request that is genuine and has not
// expired, or "" if there is none.
func (p *Private) Get(cookieLines []string) string {
	opened, _ := p.Open(cookieLines)
	return string(opened.Payload)
}

// Open is like [Private.Get], but also says when the cookie expires and which secret sealed it.
func (p *Private) Open(cookieLines []string) (Opened, bool) {
	for _, opened := range p.sealed.open(cookieLines, nil) {
		if !opened.Expired() {
			return opened, true
		}
	}
	return Opened{}, false
}

// Set puts the cookie into a response. If lifetime is zero, the cookie lasts until the browser
// closes, or for 30 days at most.
func (p *Private) Set(h http.Header, text string, lifetime time.Duration) {
	transient := lifetime == 0
	if transient {
		lifetime = maxTransientLifetime
	}

	c := p.sealed.seal([]byte(text), nil, lifetime)
	if transient {
		c.MaxAge = 0
	}
	set(h, c)
}

// Remove takes the cookie out of a response. If the request has the cookie, Remove also tells
// the browser to drop it.
func (p *Private) Remove(h http.Header, cookieLines []string) {
	p.sealed.remove(h, cookieLines)
}
