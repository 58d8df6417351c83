package cookie

import (
	"cmp"
	"net/http"
	"time"
)

// Private is a sealed, host-only cookie of a package beside middleware.
type Private struct{ sealed sealedCookie }

// Private returns the cookie of a kind.
func (j *Jar) Private(kind string) (Private, error) {
	sealed, err := newSealedCookie(kind, "", j.settings, j.secrets)
	return Private{sealed}, err
}

// untilClosed bounds a cookie that lasts until the browser closes, which some never do.
const untilClosed = 30 * 24 * time.Hour

// Get returns the text of the request's first valid cookie, or "".
func (p *Private) Get(cookieLines []string) string {
	for _, opened := range p.sealed.open(cookieLines, nil) {
		if !opened.Expired() {
			return string(opened.Payload)
		}
	}
	return ""
}

// Set puts the cookie into a response. With no lifetime, it lasts until the browser closes.
func (p *Private) Set(h http.Header, text string, lifetime time.Duration) {
	c := p.sealed.seal([]byte(text), nil, cmp.Or(lifetime, untilClosed))
	if lifetime == 0 {
		c.MaxAge = 0
	}
	set(h, c)
}

// Remove takes the cookie out of a response and, if the request had it, out of the browser.
func (p *Private) Remove(h http.Header, cookieLines []string) { p.sealed.remove(h, cookieLines) }
