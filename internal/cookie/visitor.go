package cookie

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// A VisitorID is the secret in a visitor cookie. The empty VisitorID means that there is no
// visitor.
//
// An id consists of 128 random bits, a dot, and a fingerprint of each session cookie that the
// browser had when the id was made. Those sessions had ended, or the browser would not have
// been a visitor.
type VisitorID string

// NewVisitorID returns a new id for the browser that sent cookieLines.
func (j *Jar) NewVisitorID(cookieLines []string) VisitorID {
	id := rand.Text() + "."
	for _, key := range j.Keys(cookieLines) {
		id += fingerprint(key)
	}
	return VisitorID(id)
}

func fingerprint(key store.TokenKey) string {
	return hex.EncodeToString(key.Hash[:4])
}

// Key returns the hash under which a store knows the visitor. The store never sees the id
// itself. The key of the empty id is zero.
func (id VisitorID) Key() store.Visitor {
	if id == "" {
		return store.Visitor{}
	}
	sum := sha256.Sum256([]byte(id))
	return store.Visitor(sum[:])
}

// HasVisitor reports whether a request has a visitor cookie, valid or not.
func (j *Jar) HasVisitor(cookieLines []string) bool {
	return j.visitor.isIn(cookieLines)
}

// Visitor returns the id in the request's first valid visitor cookie, or "" if there is none. A
// cookie is valid if it is genuine, has not expired, and was made after the browser's last login.
func (j *Jar) Visitor(cookieLines []string) VisitorID {
	for _, opened := range j.visitor.open(cookieLines, nil) {
		id := VisitorID(opened.Payload)
		if !opened.Expired() && !j.predatesLogin(id, cookieLines) {
			return id
		}
	}
	return ""
}

// predatesLogin reports whether the browser has received a session cookie since id was made.
//
// A login removes the visitor cookie, so this happens when the response to the visitor's first
// write arrives after the response to the login. The visitor's values then belong to the user
// who signed in, and must not be shown to whoever uses the browser after that session ends.
func (j *Jar) predatesLogin(id VisitorID, cookieLines []string) bool {
	_, fingerprints, ok := strings.Cut(string(id), ".")
	if !ok {
		// An id without a dot does not record which session cookies the browser had.
		return false
	}

	for _, key := range j.Keys(cookieLines) {
		if !strings.Contains(fingerprints, fingerprint(key)) {
			return true
		}
	}
	return false
}

// SetVisitor gives the browser a visitor cookie that is valid for lifespan. If transient is
// true, the browser also drops the cookie when it closes.
func (j *Jar) SetVisitor(h http.Header, id VisitorID, lifespan time.Duration, transient bool) {
	c := j.visitor.seal([]byte(id), nil, lifespan)
	if transient {
		c.MaxAge = 0
	}
	set(h, c)
}

// RemoveVisitor removes the visitor cookie, if there is one.
func (j *Jar) RemoveVisitor(h http.Header, cookieLines []string) {
	j.visitor.remove(h, cookieLines)
}
