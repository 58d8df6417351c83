package dbsc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/store"
)

// ServeHTTP answers registrations and refreshes. It reads no cookie and checks no origin: after
// a link from another site, the browser's own calls look like that site's. A signature is all
// that counts.
//
// Any 4xx but a challenge makes a browser forget its key, so only a request that no browser
// with the key would send gets one.
func (b *Binder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	caching.Forbid(w.Header())
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		refuse(w, http.StatusMethodNotAllowed, errors.New("the method is not POST"))
		return
	}
	var p *proof
	var err error
	identifier, field := r.Header.Get(identifierHeader), r.Header.Get(proofHeader)
	if field != "" {
		p, err = parseProof(field)
	}
	switch {
	case err != nil:
		refuse(w, http.StatusBadRequest, err)
	case identifier != "":
		b.refresh(r.Context(), w, unquote(identifier), p)
	case p != nil:
		b.register(r.Context(), w, p)
	default:
		refuse(w, http.StatusBadRequest, errors.New("it has neither "+proofHeader+" nor "+identifierHeader))
	}
}

func (b *Binder) register(ctx context.Context, w http.ResponseWriter, p *proof) {
	offer, ok := b.offers.Open(p.claims.Authorization, []byte(p.claims.Challenge))
	if !ok || offer.Expired() {
		refuse(w, http.StatusUnauthorized, errors.New("the proof answers no login of the last minute"))
		return
	}
	key, err := p.offeredKey()
	if err == nil && !key.signed(p) {
		err = errors.New("the proof was not signed by its jwk")
	}
	if err != nil {
		refuse(w, http.StatusBadRequest, err)
		return
	}

	a, _ := parseIdentifier(string(offer.Payload)) // Offer sealed it
	switch err := b.sessions.Bind(ctx, a, string(key)); {
	case err == nil:
		b.cookies.SetDeviceProof(w.Header(), a.ID)
		b.instruct(w, a)
	case errors.Is(err, store.ErrNotFound):
		refuse(w, http.StatusUnauthorized, errors.New("the session has ended"))
	// The write landed although it failed, or the request was sent twice. The browser must keep
	// its key, or it would be locked out. It gets no proof cookie, since this may be a replay.
	case b.isBoundTo(ctx, a, key):
		b.instruct(w, a)
	case errors.Is(err, lifecycle.ErrAlreadyBound):
		refuse(w, http.StatusUnauthorized, err)
	default:
		oryerror.Unavailable.Write(w)
	}
}

func (b *Binder) isBoundTo(ctx context.Context, a lifecycle.SessionRef, key deviceKey) bool {
	binding, err := b.sessions.Binding(ctx, a)
	return err == nil && deviceKey(binding.Key) == key
}

// refresh looks the session up before it asks for a signature, of which browsers allow few.
func (b *Binder) refresh(ctx context.Context, w http.ResponseWriter, identifier string, p *proof) {
	a, ok := parseIdentifier(identifier)
	if !ok {
		refuse(w, http.StatusBadRequest, errors.New(identifierHeader+" is not one of this server's"))
		return
	}
	binding, err := b.sessions.Binding(ctx, a)
	if err == nil {
		err = b.accept(ctx, a, deviceKey(binding.Key), p)
	}
	switch {
	case err == nil:
		b.cookies.SetDeviceProof(w.Header(), a.ID)
		b.instruct(w, a)
	case errors.Is(err, errUnanswered): // browsers begin with the last challenge that they saw
		w.Header().Set(challengeHeader, fmt.Sprintf(`"%s";id="%s"`, b.newChallenge(a, binding.Spent), identifier))
		w.WriteHeader(http.StatusForbidden)
	case errors.Is(err, store.ErrNotFound):
		writeJSON(w, instructions{Identifier: identifier, Continue: new(false)})
	default:
		oryerror.Unavailable.Write(w)
	}
}

// accept spends the challenge that p answers. p may be nil.
func (b *Binder) accept(ctx context.Context, a lifecycle.SessionRef, key deviceKey, p *proof) error {
	if p == nil {
		return errUnanswered
	}
	c, ok := b.openChallenge(a, p.claims.Challenge)
	if !ok || !key.signed(p) {
		return errUnanswered
	}
	return b.sessions.Spend(ctx, a, c.spend)
}

// instructions tell a browser which cookie to keep fresh, or to stop.
type instructions struct {
	Identifier  string       `json:"session_identifier"`
	Continue    *bool        `json:"continue,omitempty"`
	RefreshURL  string       `json:"refresh_url,omitempty"` // by default, the URL that was called
	Scope       *scope       `json:"scope,omitempty"`
	Credentials []credential `json:"credentials,omitempty"`
	Initiators  []string     `json:"allowed_refresh_initiators,omitempty"`
}

type scope struct {
	IncludeSite bool `json:"include_site"`
}

type credential struct {
	Type       string `json:"type"`
	Name       string `json:"name"`
	Attributes string `json:"attributes"`
}

// instruct follows every refresh too, so that browsers learn of a changed path or SameSite.
func (b *Binder) instruct(w http.ResponseWriter, a lifecycle.SessionRef) {
	name, attributes := b.cookies.DescribeDeviceProof(a.ID)
	writeJSON(w, instructions{
		Identifier: identifierOf(a), RefreshURL: b.path, Scope: &scope{}, Credentials: []credential{{"cookie", name, attributes}},
		Initiators: []string{"*"}, // or a link from another site would arrive without a proof
	})
}

func writeJSON(w http.ResponseWriter, body instructions) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // a client that has gone cannot be told
}

func refuse(w http.ResponseWriter, status int, cause error) {
	oryerror.Error{Status: status, Message: "The request does not bind or refresh a session.", Reason: cause.Error()}.Write(w)
}
