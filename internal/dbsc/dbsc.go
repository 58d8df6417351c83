// Package dbsc binds sessions to devices with Device Bound Session Credentials, a W3C draft.
// The exchange between the server and a browser has these steps:
//
//  1. The response to a login carries an offer, which is valid for a minute, and the session's
//     first proof cookie.
//  2. The browser creates a key that never leaves the device, and registers it by posting a JWT
//     that the key has signed. The server stores the public key with the session, and never
//     replaces it. No cookie is needed or read.
//  3. From then on, the session cookie counts only together with the proof cookie. Checking the
//     proof cookie needs no call to the store.
//  4. When the proof cookie expires, the browser posts the session's identifier. It gets a 403
//     with a challenge, which can be answered once and within a minute.
//  5. The browser posts the challenge in a signed JWT. The server records the challenge as
//     spent, and sets a new proof cookie.
//  6. If the browser asks about a session that has ended, it is told to forget the key.
//
// The draft calls the JWT a proof, and so do the errors that are sent to browsers. In the code,
// "proof" always means the cookie.
//
// The package may import store, internal/lifecycle and internal/cookie, but not middleware.
package dbsc

import (
	"context"
	"crypto/rand"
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

// The server sends these headers.
const (
	offerHeader     = "Secure-Session-Registration"
	challengeHeader = "Secure-Session-Challenge"
)

// The browser sends these headers.
const (
	jwtHeader        = "Secure-Session-Response"
	identifierHeader = "Sec-Secure-Session-Id"
	skippedHeader    = "Secure-Session-Skipped"
)

// answerWithin is how long a browser has to answer an offer or a challenge.
const answerWithin = time.Minute

// A Binder is the server's side of the protocol for one Manager. It is safe for concurrent use.
type Binder struct {
	// path is the endpoint's path as browsers see it. If it is empty, the Binder makes no offers.
	path string

	sessions *lifecycle.Sessions
	cookies  *cookie.Jar

	// Offers and challenges are sealed, so that the server need not remember them.
	offers     cookie.Sealer
	challenges cookie.Sealer
}

// New returns a Binder that will be mounted at route. The function public converts route into
// the path that browsers see.
//
// If route is empty, the Binder makes no offers. It still checks and refreshes the sessions that
// other instances have bound.
func New(
	route string,
	public func(string) string,
	secrets []string,
	sessions *lifecycle.Sessions,
	cookies *cookie.Jar,
) (*Binder, error) {
	var publicPath string
	if route != "" {
		if !isPlainPath(route) {
			return nil, fmt.Errorf("%q is not a plain path such as /self-service/device", route)
		}
		publicPath = public(route)
	}

	offers, err := cookie.NewSealer(secrets, "device offer v1")
	if err != nil {
		return nil, err
	}
	challenges, err := cookie.NewSealer(secrets, "device challenge v1")
	if err != nil {
		return nil, err
	}

	return &Binder{
		path:       publicPath,
		sessions:   sessions,
		cookies:    cookies,
		offers:     offers,
		challenges: challenges,
	}, nil
}

// isPlainPath reports whether route is a clean absolute path that needs no escaping. Such a path
// reads the same in a header, in JSON and to every router.
func isPlainPath(route string) bool {
	if !strings.HasPrefix(route, "/") || path.Clean(route) != strings.TrimSuffix(route, "/") {
		return false
	}
	u := url.URL{Path: route}
	return u.EscapedPath() == route
}

// Offer invites the browser that has just logged in to register a key. It also sets the first
// proof cookie, because the browser may request the next page while the registration is under
// way. If the Binder has no route, Offer does nothing.
func (b *Binder) Offer(h http.Header, record *store.Record) {
	if b.path == "" {
		return
	}

	// The browser signs both the challenge and the authorization. The authorization names the
	// session, and opens only together with this challenge.
	challenge := rand.Text()
	identifier := identifierOf(lifecycle.RefOf(record))
	authorization := b.offers.Seal([]byte(identifier), []byte(challenge), time.Now().Add(answerWithin))

	h.Set(offerHeader, fmt.Sprintf(`(%s %s);path="%s";challenge="%s";authorization="%s"`,
		es256, rs256, b.path, challenge, authorization))
	b.cookies.SetDeviceProof(h, record.Session.ID)
}

// WithAbandoned extends replaced, the tokens that a login is about to revoke. It adds the token
// of each live session for which the browser has a proof cookie.
//
// A browser can have lost such a session's own cookie, for example by being closed. It goes on
// signing for the session as long as the session lives, and a few such sessions would use up its
// quota of signatures.
func (b *Binder) WithAbandoned(
	ctx context.Context,
	replaced []store.TokenKey,
	cookieLines []string,
) []store.TokenKey {
	proven := b.cookies.ProvenSessions(cookieLines)
	for _, key := range b.sessions.TokensOf(ctx, proven) {
		if !slices.Contains(replaced, key) {
			replaced = append(replaced, key)
		}
	}
	return replaced
}

// Withdraw undoes [Binder.Offer] for sessions that have just ended. It takes any offer out of
// the response, and removes the proof cookies from both the response and the browser.
func (b *Binder) Withdraw(h http.Header, cookieLines []string) {
	if b.path != "" {
		h.Del(offerHeader)
	}
	b.cookies.RemoveDeviceProofs(h, cookieLines)
}
