// Package dbsc binds sessions to devices with Device Bound Session Credentials, a W3C draft.
//
//  1. A login sends an offer, good for a minute, and the first proof cookie.
//  2. The browser posts a JWT, signed by a new key that never leaves its device. The key is
//     stored once and for good. No cookie is needed or read.
//  3. From then on the session's cookie counts only beside the proof, which needs no store to check.
//  4. When the proof runs out, the browser posts its session's identifier. It gets a 403 with a
//     challenge, good once and for a minute.
//  5. It posts the signed challenge, which is noted as spent, and gets a new proof.
//  6. If it asks about a session that has ended, it is told to forget the key.
//
// It may import store, internal/lifecycle and internal/cookie, and not middleware.
package dbsc

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	offerHeader      = "Secure-Session-Registration"
	challengeHeader  = "Secure-Session-Challenge"
	proofHeader      = "Secure-Session-Response"
	identifierHeader = "Sec-Secure-Session-Id"
	skippedHeader    = "Secure-Session-Skipped"

	// answerWithin is how long an offer or a challenge stands.
	answerWithin = time.Minute
)

// Binder is one Manager's side of the protocol. It is safe for concurrent use.
type Binder struct {
	path               string // as browsers see it; empty if this instance makes no offers
	sessions           *lifecycle.Sessions
	cookies            *cookie.Jar
	offers, challenges cookie.Sealer
}

// New returns a Binder that is mounted at route, which public turns into the path that browsers see. With no
// route it makes no offers, but still guards and serves the sessions that others have bound.
func New(route string, public func(string) string, secrets []string, sessions *lifecycle.Sessions, cookies *cookie.Jar) (*Binder, error) {
	b := &Binder{sessions: sessions, cookies: cookies}
	if route != "" {
		// What needs no escaping reads the same in a header, in JSON and to every router.
		if route[0] != '/' || path.Clean(route) != strings.TrimSuffix(route, "/") || (&url.URL{Path: route}).EscapedPath() != route {
			return nil, fmt.Errorf("%q is not a plain path such as /self-service/device", route)
		}
		b.path = public(route)
	}
	var errs [2]error
	b.offers, errs[0] = cookie.NewSealer(secrets, "device offer v1")
	b.challenges, errs[1] = cookie.NewSealer(secrets, "device challenge v1")
	return b, errors.Join(errs[:]...)
}

// Offer invites the browser that has just logged in to register a key. It also sets the first
// proof cookie, since the next page may be requested while the registration is under way.
func (b *Binder) Offer(h http.Header, record *store.Record) {
	if b.path == "" {
		return
	}
	challenge := rand.Text()
	authorization := b.offers.Seal([]byte(identifierOf(lifecycle.RefOf(record))), []byte(challenge), time.Now().Add(answerWithin))
	h.Set(offerHeader, fmt.Sprintf(`(%s %s);path="%s";challenge="%s";authorization="%s"`, es256, rs256, b.path, challenge, authorization))
	b.cookies.SetDeviceProof(h, record.Session.ID)
}

// WithAbandoned adds to the tokens that a login replaces those of the sessions for which the
// browser has a proof but no cookie, as after it was closed. While such a session lives the
// browser goes on signing for it, and a few of them would use up its quota.
func (b *Binder) WithAbandoned(ctx context.Context, replaced []store.TokenKey, cookieLines []string) []store.TokenKey {
	for _, key := range b.sessions.TokensOf(ctx, b.cookies.ProvenSessions(cookieLines)) {
		if !slices.Contains(replaced, key) {
			replaced = append(replaced, key)
		}
	}
	return replaced
}

// Withdraw undoes Offer, in this response and in the browser, for sessions that have just ended.
func (b *Binder) Withdraw(h http.Header, cookieLines []string) {
	if b.path != "" {
		h.Del(offerHeader)
	}
	b.cookies.RemoveDeviceProofs(h, cookieLines)
}
