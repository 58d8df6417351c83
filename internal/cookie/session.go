package cookie

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Keys returns the token key of each genuine session cookie in a request, without duplicates.
// The sessions need not be live.
func (j *Jar) Keys(cookieLines []string) []store.TokenKey {
	var keys []store.TokenKey
	for value := range Values(cookieLines, j.settings.Name) {
		verified, ok := j.Verify(value)
		if ok && !slices.Contains(keys, verified.Key) {
			keys = append(keys, verified.Key)
		}
	}
	return keys
}

// TokenOf returns the token that has the given key, or "" if none of the request's session
// cookies holds that token.
func (j *Jar) TokenOf(cookieLines []string, key store.TokenKey) string {
	for value := range Values(cookieLines, j.settings.Name) {
		verified, ok := j.Verify(value)
		if ok && verified.Key == key {
			return j.Token(value)
		}
	}
	return ""
}

// Session returns the session cookie for a token. A transient cookie lasts until the browser
// closes, and any other lasts until expiresAt.
func (j *Jar) Session(token string, expiresAt time.Time, transient bool) (*http.Cookie, error) {
	value, err := j.Encode(token, expiresAt)
	if err != nil {
		return nil, err
	}

	c := j.settings.template()
	c.Value = value
	if !transient {
		c.Expires = expiresAt
		c.MaxAge = maxAge(time.Until(expiresAt)) // Max-Age holds even if the browser's clock is wrong.
	}
	return &c, nil
}

// SetSession puts the cookie that [Jar.Session] returns into a response.
func (j *Jar) SetSession(h http.Header, token string, expiresAt time.Time, transient bool) error {
	c, err := j.Session(token, expiresAt, transient)
	if err != nil {
		return fmt.Errorf("sessiongate: writing the cookie: %w", err)
	}

	set(h, c)
	return nil
}

// ClearSession tells the browser to drop the session cookie.
func (j *Jar) ClearSession(h http.Header) {
	expire(h, j.settings.template())
}
