package cookie

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"time"
)

// maxSealedChecks bounds the work that many cookies of one name can cause.
const maxSealedChecks = 8

// sealedCookie is one of the cookies beside the session's.
type sealedCookie struct {
	sealer   Sealer
	template http.Cookie
}

// application tells apart the cookies of two applications on one host.
func (s Settings) application() [3]byte {
	sum := sha256.Sum256([]byte(s.Name + " " + s.Domain + " " + s.Path))
	return [3]byte(sum[:])
}

// newSealedCookie names the cookie after its application. Unless it has a domain or is insecure, it is __Host-, so that
// no other host can plant one.
func newSealedCookie(kind, domain string, s Settings, secrets []string) (sealedCookie, error) {
	c := s.cookie()
	c.Name, c.Domain, c.Path = fmt.Sprintf("sg-%s-%x", kind, s.application()), domain, "/"
	sealer, err := NewSealer(secrets, c.Name+" v1")
	if c.Secure && domain == "" {
		c.Name = "__Host-" + c.Name
	}
	return sealedCookie{sealer, c}, err
}

func (c *sealedCookie) seal(payload, context []byte, lifetime time.Duration) *http.Cookie {
	sealed := c.template
	sealed.Value, sealed.MaxAge = c.sealer.Seal(payload, context, time.Now().Add(lifetime)), maxAge(lifetime)
	return &sealed
}

// open returns those of a request's cookies that open, expired or not, or none if there
// are too many to check.
func (c *sealedCookie) open(cookieLines []string, context []byte) (opened []Opened) {
	checks := 0
	for value := range Values(cookieLines, c.template.Name) {
		if checks++; checks > maxSealedChecks {
			return nil
		}
		if o, ok := c.sealer.Open(value, context); ok {
			opened = append(opened, o)
		}
	}
	return opened
}

// remove takes the cookie out of the response and, if the request had it, out of the browser.
func (c *sealedCookie) remove(h http.Header, cookieLines []string) {
	unset(h, c.template.Name)
	if c.isIn(cookieLines) {
		expire(h, c.template)
	}
}

func (c *sealedCookie) isIn(cookieLines []string) bool {
	for range Values(cookieLines, c.template.Name) {
		return true
	}
	return false
}
