package cookie

import (
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Settings are the attributes of the session cookie.
type Settings struct {
	Name, Domain, Path    string
	SameSite              http.SameSite
	Insecure, Partitioned bool
}

func (s Settings) cookie() http.Cookie {
	return http.Cookie{
		Name: s.Name, Domain: s.Domain, Path: s.Path,
		Secure: !s.Insecure, HttpOnly: true, SameSite: s.SameSite, Partitioned: s.Partitioned,
	}
}

// Jar reads and writes one application's cookies. It is safe for concurrent use.
type Jar struct {
	*Codec
	settings               Settings
	secrets                []string
	prompt, visitor, flash sealedCookie
	proofSealer            Sealer
}

// NewJar returns a jar that writes with the first secret and reads with all.
func NewJar(settings Settings, secrets []string) (*Jar, error) {
	codec, err := NewCodec(settings.Name, secrets)
	if err != nil {
		return nil, err
	}
	j := &Jar{Codec: codec, settings: settings, secrets: slices.Clone(secrets)}
	var errs [4]error
	j.prompt, errs[0] = newSealedCookie("prompt", "", settings, secrets)
	j.visitor, errs[1] = newSealedCookie("visitor", settings.Domain, settings, secrets)
	j.flash, errs[2] = newSealedCookie("flash", settings.Domain, settings, secrets)
	j.proofSealer, errs[3] = NewSealer(secrets, "proof v1")
	return j, errors.Join(errs[:]...)
}

// Name returns the session cookie's name.
func (j *Jar) Name() string { return j.settings.Name }

// HasSecret reports whether the jar can write cookies.
func (j *Jar) HasSecret() bool { return len(j.secrets) > 0 }

// Keys returns the tokens of all the session cookies that verify.
func (j *Jar) Keys(cookieLines []string) (keys []store.TokenKey) {
	for value := range Values(cookieLines, j.settings.Name) {
		if verified, ok := j.Verify(value); ok && !slices.Contains(keys, verified.Key) {
			keys = append(keys, verified.Key)
		}
	}
	return keys
}

// TokenOf returns the token with this key in the request's session cookies, or "".
func (j *Jar) TokenOf(cookieLines []string, key store.TokenKey) string {
	for value := range Values(cookieLines, j.settings.Name) {
		if verified, ok := j.Verify(value); ok && verified.Key == key {
			return j.Token(value)
		}
	}
	return ""
}

// Session returns the session cookie for a token.
func (j *Jar) Session(token string, expiresAt time.Time, transient bool) (c *http.Cookie, err error) {
	c = new(j.settings.cookie())
	if !transient {
		// Max-Age holds even if the browser's clock is wrong.
		c.Expires, c.MaxAge = expiresAt, maxAge(time.Until(expiresAt))
	}
	c.Value, err = j.Encode(token, expiresAt)
	return c, err
}

// SetSession puts the session cookie into a response.
func (j *Jar) SetSession(h http.Header, token string, expiresAt time.Time, transient bool) error {
	c, err := j.Session(token, expiresAt, transient)
	if err != nil {
		return fmt.Errorf("sessiongate: writing the cookie: %w", err)
	}
	set(h, c)
	return nil
}

// ClearSession tells the browser to drop the session cookie.
func (j *Jar) ClearSession(h http.Header) { expire(h, j.settings.cookie()) }

// Signatures returns a message's HMAC-SHA256 under each secret, the newest first.
func (j *Jar) Signatures(message string) [][]byte {
	signatures := make([][]byte, len(j.secrets))
	for i, secret := range j.secrets {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(message))
		signatures[i] = mac.Sum(nil)
	}
	return signatures
}
