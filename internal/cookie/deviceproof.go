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
	proofPrefix   = "__Host-sg-proof-"
	proofLifetime = 10 * time.Minute
	// A browser asks for a new proof only when it has dropped the old one, so it must do that
	// before any server would refuse it, with time to spare for slow networks and skewed clocks.
	proofMargin = 30 * time.Second
)

// proof is the cookie that shows that a session's device has signed lately. Each session's has
// its own name, because a browser goes on refreshing the bindings of earlier logins. Only
// SameSite follows the settings, so that every instance accepts every other's.
func (j *Jar) proof(session uuid.UUID) sealedCookie {
	name := proofPrefix + hex.EncodeToString(session[:])
	return sealedCookie{j.proofSealer, http.Cookie{Name: name, Path: "/", Secure: true, HttpOnly: true, SameSite: j.settings.SameSite}}
}

// DescribeDeviceProof returns the name of a session's proof cookie, and its attributes as in Set-Cookie.
func (j *Jar) DescribeDeviceProof(session uuid.UUID) (name, attributes string) {
	c := j.proof(session).template
	_, attributes, _ = strings.Cut(c.String(), "; ")
	return c.Name, attributes
}

// SetDeviceProof gives the browser a fresh proof cookie.
func (j *Jar) SetDeviceProof(h http.Header, session uuid.UUID) {
	j.setProof(h, session, time.Now().Add(proofLifetime))
}

func (j *Jar) setProof(h http.Header, session uuid.UUID, expires time.Time) {
	c, application := j.proof(session).template, j.settings.application()
	c.Value, c.MaxAge = j.proofSealer.Seal(application[:], session[:], expires), maxAge(time.Until(expires)-proofMargin)
	set(h, &c)
}

// HasDeviceProof reports whether a request has a proof cookie for the session that is good at now.
func (j *Jar) HasDeviceProof(cookieLines []string, session uuid.UUID, now time.Time) bool {
	_, ok := j.findProof(cookieLines, session, now)
	return ok
}

func (j *Jar) findProof(cookieLines []string, session uuid.UUID, now time.Time) (Opened, bool) {
	var want [2 * len(session)]byte
	hex.Encode(want[:], session[:])
	checks := 0
	for id, value := range WithPrefix(cookieLines, proofPrefix) {
		if id != string(want[:]) {
			continue
		} else if checks++; checks > maxSealedChecks {
			break
		}
		if opened, ok := j.openProof(value, session); ok && now.Before(opened.Expires) {
			return opened, true
		}
	}
	return Opened{}, false
}

// proofRoom spares each request of a bound session its allocations.
type proofRoom struct {
	session uuid.UUID
	text    [96]byte
}

var proofRooms = sync.Pool{New: func() any { return new(proofRoom) }}

// openProof leaves the payload out, since that points into the room.
func (j *Jar) openProof(value string, session uuid.UUID) (Opened, bool) {
	room := proofRooms.Get().(*proofRoom)
	room.session = session
	opened, ok := j.proofSealer.openIn(room.text[:], value, room.session[:])
	proofRooms.Put(room)
	return Opened{Expires: opened.Expires, secret: opened.secret}, ok
}

// ResealDeviceProof moves a proof cookie from an old secret to the first, and does not prolong it.
func (j *Jar) ResealDeviceProof(h http.Header, cookieLines []string, session uuid.UUID) {
	if opened, ok := j.findProof(cookieLines, session, time.Now()); ok && opened.secret > 0 {
		j.setProof(h, session, opened.Expires)
	}
}

// ProvenSessions returns the first few sessions for which this application has given the browser
// a proof cookie, expired or not.
func (j *Jar) ProvenSessions(cookieLines []string) (sessions []uuid.UUID) {
	for id, value := range WithPrefix(cookieLines, proofPrefix) {
		session, err := uuid.Parse(id)
		if err != nil || len(sessions) == maxSealedChecks {
			continue
		}
		if opened, ok := j.proofSealer.Open(value, session[:]); ok && bytes.Equal(opened.Payload, new(j.settings.application())[:]) {
			sessions = append(sessions, session)
		}
	}
	return sessions
}

// RemoveDeviceProofs removes this application's proof cookies. The browser then asks for new ones,
// and is told to forget the keys of the sessions that have ended.
func (j *Jar) RemoveDeviceProofs(h http.Header, cookieLines []string) {
	for _, session := range j.ProvenSessions(After(cookieLines, h)) {
		new(j.proof(session)).remove(h, cookieLines)
	}
}
