package middleware

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/store"
)

const (
	minFirstSecretBytes = 32
	minOtherSecretBytes = 16
	maxCookieNameBytes  = 256
)

// check returns an error that begins with the name of a setting that is wrong.
func (c *Config) check() error {
	switch {
	case c.Store == nil && backend.RemoteOf(c) == nil:
		return errors.New("Store is nil")
	case c.Lifespan < 0:
		return errors.New("Lifespan is negative")
	case c.IdleTimeout < 0:
		return errors.New("IdleTimeout is negative")
	case c.MaxSessions < 0:
		return errors.New("MaxSessions is negative")
	case c.SecondFactorWithin < 0:
		return errors.New("SecondFactorWithin is negative")
	case c.SecondFactorWithin > 0 && c.AvailableAAL == nil:
		return errors.New("SecondFactorWithin needs AvailableAAL, to tell which users have a second factor")
	}

	if err := c.checkTrust(); err != nil {
		return err
	}
	if err := c.checkSecrets(); err != nil {
		return err
	}
	if err := c.checkCookieSyntax(); err != nil {
		return err
	}
	if err := c.checkCookieRules(); err != nil {
		return err
	}
	return c.checkDeviceBinding()
}

func (c *Config) checkTrust() error {
	_, hasValues := c.Store.(store.ValueStore)

	switch {
	case c.TrustBrowserFor < 0:
		return errors.New("TrustBrowserFor is negative")
	case c.TrustBrowserFor > 0 && !hasValues:
		return errors.New("TrustBrowserFor needs a Store that is a store.ValueStore, in which trust is kept")
	}
	return nil
}

func (c *Config) checkSecrets() error {
	for i, secret := range c.Secrets {
		minBytes := minOtherSecretBytes
		if i == 0 {
			minBytes = minFirstSecretBytes
		}

		if len(secret) < minBytes {
			return fmt.Errorf("Secrets[%d] is too short: it needs at least %d bytes", i, minBytes)
		}
	}
	return nil
}

// checkCookieSyntax refuses a cookie that could not be written in a Set-Cookie header.
func (c *Config) checkCookieSyntax() error {
	withName := http.Cookie{Name: c.CookieName}
	withDomain := http.Cookie{Name: "n", Domain: c.CookieDomain}
	withPath := http.Cookie{Name: "n", Path: c.CookiePath}

	switch {
	case withName.Valid() != nil || len(c.CookieName) > maxCookieNameBytes:
		return fmt.Errorf("CookieName %q is not a valid cookie name of at most 256 bytes", c.CookieName)
	case withDomain.Valid() != nil:
		return fmt.Errorf("CookieDomain %q is not a valid domain", c.CookieDomain)
	case withPath.Valid() != nil || !strings.HasPrefix(c.CookiePath, "/"):
		return fmt.Errorf("CookiePath %q is not a valid path that begins with /", c.CookiePath)
	case c.CookieSameSite < http.SameSiteDefaultMode || c.CookieSameSite > http.SameSiteNoneMode:
		return errors.New("CookieSameSite is not one of net/http's modes")
	}
	return nil
}

// checkCookieRules refuses a cookie that browsers would drop without a word.
func (c *Config) checkCookieRules() error {
	name := strings.ToLower(c.CookieName)
	isHostOnly := strings.HasPrefix(name, "__host-")
	nameNeedsSecure := isHostOnly || strings.HasPrefix(name, "__secure-") || strings.HasPrefix(name, "__http-")

	switch {
	case c.InsecureCookie && c.CookieSameSite == http.SameSiteNoneMode:
		return errors.New("CookieSameSite None needs a Secure cookie, which InsecureCookie turns off")
	case c.InsecureCookie && nameNeedsSecure:
		return fmt.Errorf("CookieName %q needs a Secure cookie, which InsecureCookie turns off", c.CookieName)
	case c.InsecureCookie && c.PartitionedCookie:
		return errors.New("PartitionedCookie needs a Secure cookie, which InsecureCookie turns off")
	case isHostOnly && c.CookieDomain != "":
		return errors.New("CookieDomain must be empty when CookieName begins with __Host-")
	case isHostOnly && c.CookiePath != "/":
		return errors.New("CookiePath must be / when CookieName begins with __Host-")
	}
	return nil
}

func (c *Config) checkDeviceBinding() error {
	if c.DeviceBindingPath == "" {
		return nil
	}

	switch {
	case c.CookieDomain != "":
		return errors.New("DeviceBindingPath cannot be set with CookieDomain: the other hosts would get no proof")
	case c.PartitionedCookie:
		return errors.New("DeviceBindingPath cannot be set with PartitionedCookie: browsers bind no such cookie")
	case c.InsecureCookie:
		return errors.New("DeviceBindingPath cannot be set with InsecureCookie: browsers bind only over HTTPS")
	}
	return nil
}
