package cookie

import (
	"fmt"
	"net/http"
	"strings"
	"time"
)

// maxSealedChecks bounds the work that a request can cause by sending many cookies of one name.
const maxSealedChecks = 8

// A sealedCookie reads and writes one kind of cookie whose value is encrypted by a Sealer.
type sealedCookie struct {
	sealer   Sealer
	template http.Cookie // the name and attributes, without a value or an expiry
}

// newSealedCookie returns the cookie of the given kind for the application that settings
// describe. If domain is empty, the cookie is host-only.
func newSealedCookie(kind, domain string, settings Settings, secrets []string) (sealedCookie, error) {
	name := fmt.Sprintf("sg-%s-%x", kind, settings.applicationID())
	sealer, err := NewSealer(secrets, name+" v1")
	if err != nil {
		return sealedCookie{}, err
	}

	template := settings.template()
	template.Name = name
	template.Domain = domain
	template.Path = "/"

	// This prefix keeps other hosts from planting the cookie. Browsers allow it only on a
	// cookie that is secure and host-only.
	if template.Secure && domain == "" {
		template.Name = "__Host-" + name
	}
	return sealedCookie{sealer: sealer, template: template}, nil
}

// seal returns a cookie that holds payload and expires after lifetime.
func (c *sealedCookie) seal(payload, additionalData []byte, lifetime time.Duration) *http.Cookie {
	sealed := c.template
	sealed.Value = c.sealer.Seal(payload, additionalData, time.Now().Add(lifetime))
	sealed.MaxAge = maxAge(lifetime)
	return &sealed
}

// open returns the contents of the request's genuine cookies of this kind, including those that
// have expired. It returns nil if the request has too many cookies of that name to check.
func (c *sealedCookie) open(cookieLines []string, additionalData []byte) []Opened {
	var all []Opened
	checks := 0
	for value := range Values(cookieLines, c.template.Name) {
		checks++
		if checks > maxSealedChecks {
			return nil
		}

		if opened, ok := c.sealer.Open(value, additionalData); ok {
			all = append(all, opened)
		}
	}
	return all
}

// remove takes the cookie out of the response. If the request has the cookie, remove also tells
// the browser to drop it.
func (c *sealedCookie) remove(h http.Header, cookieLines []string) {
	unset(h, c.template.Name)
	if c.isIn(cookieLines) {
		expire(h, c.template)
	}
}

// isIn reports whether the request has a cookie of this name, genuine or not.
func (c *sealedCookie) isIn(cookieLines []string) bool {
	for range Values(cookieLines, c.template.Name) {
		return true
	}
	return false
}

// IsSealedName reports whether name is that of a cookie which this package seals, for any application
// and in any release.
func IsSealedName(name string) bool {
	return strings.HasPrefix(strings.TrimPrefix(name, "__Host-"), "sg-")
}
