package cookie

import (
	"bytes"
	"encoding/hex"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

const (
	// deviceProofPrefix and a session's id in hexadecimal make up the name of its proof cookie.
	deviceProofPrefix = "__Host-sg-proof-"

	// deviceProofLifetime is how long servers accept a proof cookie.
	deviceProofLifetime = 10 * time.Minute

	// deviceProofMargin is how much earlier the browser drops the cookie. A browser asks for a
	// new proof only once it has dropped the old one. That must happen before any server would
	// refuse the old one, with time to spare for slow networks and skewed clocks.
	deviceProofMargin = 30 * time.Second
)

// deviceProofCookie returns the cookie which shows that the device of a session has recently
// signed a challenge. Its payload is the application's id, and it opens only together with the
// session's id.
//
// The cookie has a different name for each session, because a browser goes on refreshing the
// bindings of earlier logins. Of its attributes only SameSite follows the settings, so that
// every instance accepts the proof cookies of every other.
func (j *Jar) deviceProofCookie(session uuid.UUID) sealedCookie {
	return sealedCookie{
		sealer: j.deviceProofSealer,
		template: http.Cookie{
			Name:     deviceProofPrefix + hex.EncodeToString(session[:]),
			Path:     "/",
			Secure:   true,
			HttpOnly: true,
			SameSite: j.settings.SameSite,
		},
	}
}

// DescribeDeviceProof returns the name of a session's proof cookie, and its attributes as they
// appear in a Set-Cookie header.
func (j *Jar) DescribeDeviceProof(session uuid.UUID) (name, attributes string) {
	c := j.deviceProofCookie(session).template
	_, attributes, _ = strings.Cut(c.String(), "; ")
	return c.Name, attributes
}

// SetDeviceProof gives the browser a new proof cookie for a session. The caller must have
// verified the device's signature.
func (j *Jar) SetDeviceProof(h http.Header, session uuid.UUID) {
	j.setDeviceProof(h, session, time.Now().Add(deviceProofLifetime))
}

// ResealDeviceProof seals the request's proof cookie again under the first secret, if it is
// sealed under an old one. The proof keeps its expiry.
func (j *Jar) ResealDeviceProof(h http.Header, cookieLines []string, session uuid.UUID) {
	opened, ok := j.findDeviceProof(cookieLines, session, time.Now())
	if ok && opened.SecretIndex > 0 {
		j.setDeviceProof(h, session, opened.Expires)
	}
}

func (j *Jar) setDeviceProof(h http.Header, session uuid.UUID, expires time.Time) {
	application := j.settings.applicationID()

	c := j.deviceProofCookie(session).template
	c.Value = j.deviceProofSealer.Seal(application[:], session[:], expires)
	c.MaxAge = maxAge(time.Until(expires) - deviceProofMargin)
	set(h, &c)
}

// HasDeviceProof reports whether a request has a proof cookie for the session that is genuine
// and has not expired at now.
func (j *Jar) HasDeviceProof(cookieLines []string, session uuid.UUID, now time.Time) bool {
	_, ok := j.findDeviceProof(cookieLines, session, now)
	return ok
}

// findDeviceProof returns the first proof cookie for the session that is genuine and has not
// expired, without its payload. It runs on every request of a bound session, so it avoids
// building the cookie's name, which would allocate.
func (j *Jar) findDeviceProof(cookieLines []string, session uuid.UUID, now time.Time) (Opened, bool) {
	var sessionHex [2 * len(session)]byte
	hex.Encode(sessionHex[:], session[:])

	checks := 0
	for suffix, value := range WithPrefix(cookieLines, deviceProofPrefix) {
		if suffix != string(sessionHex[:]) {
			continue
		}

		checks++
		if checks > maxSealedChecks {
			break
		}

		opened, ok := j.openDeviceProof(value, session)
		if ok && now.Before(opened.Expires) {
			return opened, true
		}
	}
	return Opened{}, false
}

// A deviceProofBuffer holds the bytes that openDeviceProof passes to the cipher. They escape
// to the heap, so they are pooled.
type deviceProofBuffer struct {
	session uuid.UUID
	scratch [96]byte
}

var deviceProofBuffers = sync.Pool{
	New: func() any { return new(deviceProofBuffer) },
}

// openDeviceProof opens the value of a proof cookie without allocating. The result has no payload.
func (j *Jar) openDeviceProof(value string, session uuid.UUID) (Opened, bool) {
	buf := deviceProofBuffers.Get().(*deviceProofBuffer)
	defer deviceProofBuffers.Put(buf)

	buf.session = session
	opened, ok := j.deviceProofSealer.openWithBuffer(buf.scratch[:], value, buf.session[:])

	// The payload points into buf, which goes back to the pool.
	return Opened{Expires: opened.Expires, SecretIndex: opened.SecretIndex}, ok
}

// ProvenSessions returns the sessions for which the request has a proof cookie that this
// application issued, whether or not the cookie has expired. It returns the first eight at most.
func (j *Jar) ProvenSessions(cookieLines []string) []uuid.UUID {
	var sessions []uuid.UUID
	for suffix, value := range WithPrefix(cookieLines, deviceProofPrefix) {
		if len(sessions) == maxSealedChecks {
			break
		}

		session, err := uuid.Parse(suffix)
		if err != nil {
			continue
		}
		opened, ok := j.deviceProofSealer.Open(value, session[:])
		if !ok {
			continue
		}

		// Another application on this host may have the same secrets.
		application := j.settings.applicationID()
		if bytes.Equal(opened.Payload, application[:]) {
			sessions = append(sessions, session)
		}
	}
	return sessions
}

// RemoveDeviceProofs removes the proof cookies that this application issued. The browser then
// asks for new ones, and is told to forget the keys of the sessions that have ended.
func (j *Jar) RemoveDeviceProofs(h http.Header, cookieLines []string) {
	for _, session := range j.ProvenSessions(After(cookieLines, h)) {
		c := j.deviceProofCookie(session)
		c.remove(h, cookieLines)
	}
}
