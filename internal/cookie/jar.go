package cookie

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
)

// Settings are the name and attributes of the session cookie. The other cookies derive their
// names and most of their attributes from them.
type Settings struct {
	Name        string
	Domain      string
	Path        string
	SameSite    http.SameSite
	Insecure    bool // leave out the Secure attribute
	Partitioned bool
}

// template returns the session cookie without a value or an expiry.
func (s Settings) template() http.Cookie {
	return http.Cookie{
		Name:        s.Name,
		Domain:      s.Domain,
		Path:        s.Path,
		Secure:      !s.Insecure,
		HttpOnly:    true,
		SameSite:    s.SameSite,
		Partitioned: s.Partitioned,
	}
}

// applicationID returns a short hash that tells apart the cookies of two applications on
// one host.
func (s Settings) applicationID() [3]byte {
	sum := sha256.Sum256([]byte(s.Name + " " + s.Domain + " " + s.Path))
	return [3]byte(sum[:])
}

// A Jar reads and writes the cookies of one application. It holds no cookies itself, and is
// safe for concurrent use.
type Jar struct {
	*Codec

	settings Settings
	secrets  []string

	prompt  sealedCookie
	visitor sealedCookie
	flash   sealedCookie
	form    Private
	epoch   Private
	trust   Private

	// Device proof cookies have a different name for each session, but share one Sealer.
	deviceProofSealer Sealer
}

// NewJar returns a Jar that writes with the first secret, and reads with all of them. If
// secrets is empty, the Jar finds no cookies and must not be asked to write any.
func NewJar(settings Settings, secrets []string) (*Jar, error) {
	codec, err := NewCodec(settings.Name, secrets)
	if err != nil {
		return nil, err
	}
	j := &Jar{
		Codec:    codec,
		settings: settings,
		secrets:  slices.Clone(secrets),
	}

	// The prompt, form and trust cookies are host-only. The others go to every host that gets the
	// session cookie.
	j.prompt, err = newSealedCookie("prompt", "", settings, secrets)
	if err != nil {
		return nil, err
	}
	j.visitor, err = newSealedCookie("visitor", settings.Domain, settings, secrets)
	if err != nil {
		return nil, err
	}
	j.flash, err = newSealedCookie("flash", settings.Domain, settings, secrets)
	if err != nil {
		return nil, err
	}

	j.form, err = j.Private("form")
	if err != nil {
		return nil, err
	}

	j.trust, err = j.Private("trust")
	if err != nil {
		return nil, err
	}

	j.epoch.sealed, err = newSealedCookie("epoch", settings.Domain, settings, secrets)
	if err != nil {
		return nil, err
	}

	j.deviceProofSealer, err = NewSealer(secrets, "proof v1")
	if err != nil {
		return nil, err
	}
	return j, nil
}

// Name returns the name of the session cookie.
func (j *Jar) Name() string {
	return j.settings.Name
}

// HasDomain reports whether the session cookie is for a whole domain, and not for one host.
func (j *Jar) HasDomain() bool {
	return j.settings.Domain != ""
}

// HasSecret reports whether the Jar has a secret, without which it cannot write cookies.
func (j *Jar) HasSecret() bool {
	return len(j.secrets) > 0
}

// Sealer returns a Sealer for a text that travels outside a cookie. It opens only what this
// application has sealed for the same purpose.
func (j *Jar) Sealer(purpose string) (Sealer, error) {
	return NewSealer(j.secrets, fmt.Sprintf("%s %x", purpose, j.settings.applicationID()))
}

// Signatures returns the HMAC-SHA256 of message under each secret, in the order of the secrets.
// Each use must begin its messages with a label of its own.
func (j *Jar) Signatures(message string) [][]byte {
	signatures := make([][]byte, len(j.secrets))
	for i, secret := range j.secrets {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(message))
		signatures[i] = mac.Sum(nil)
	}
	return signatures
}
