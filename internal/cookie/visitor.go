package cookie

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// VisitorID is the secret in a visitor's cookie. It is empty for no visitor.
type VisitorID string

// NewVisitorID returns 128 random bits, a dot, and a mark for each dead session cookie that the
// browser has.
func (j *Jar) NewVisitorID(cookieLines []string) VisitorID {
	id := rand.Text() + "."
	for _, key := range j.Keys(cookieLines) {
		id += markOf(key)
	}
	return VisitorID(id)
}

func markOf(key store.TokenKey) string { return hex.EncodeToString(key.Hash[:4]) }

// predatesLogin reports whether the browser has got a session cookie since the visitor was made.
// The visitor's first write was then on its way during the login, and belongs to that user.
func (j *Jar) predatesLogin(id VisitorID, cookieLines []string) bool {
	_, marks, hasMarks := strings.Cut(string(id), ".")
	return hasMarks && slices.ContainsFunc(j.Keys(cookieLines), func(key store.TokenKey) bool { return !strings.Contains(marks, markOf(key)) })
}

// Key returns all that a store learns of the id.
func (id VisitorID) Key() store.Visitor {
	if id == "" {
		return store.Visitor{}
	}
	sum := sha256.Sum256([]byte(id))
	return store.Visitor(sum[:])
}

// HasVisitor reports whether a request has a visitor's cookie, valid or not.
func (j *Jar) HasVisitor(cookieLines []string) bool { return j.visitor.isIn(cookieLines) }

// Visitor returns the id in the request's first valid cookie.
func (j *Jar) Visitor(cookieLines []string) VisitorID {
	for _, opened := range j.visitor.open(cookieLines, nil) {
		if id := VisitorID(opened.Payload); !opened.Expired() && !j.predatesLogin(id, cookieLines) {
			return id
		}
	}
	return ""
}

// SetVisitor gives the browser a visitor's cookie.
func (j *Jar) SetVisitor(h http.Header, id VisitorID, lifespan time.Duration, transient bool) {
	c := j.visitor.seal([]byte(id), nil, lifespan)
	if transient {
		c.MaxAge = 0
	}
	set(h, c)
}

// RemoveVisitor removes the visitor's cookie, if there is one.
func (j *Jar) RemoveVisitor(h http.Header, cookieLines []string) { j.visitor.remove(h, cookieLines) }
