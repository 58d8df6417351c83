package login

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/store"
)

// A double click sends a form twice, and the browser reads only the second response. The copy
// that arrives first claims a receipt in the store, and leaves its cookies there for its twin.
// The receipt's name and key come from the form's fields and from a random cookie that was set
// with the form, so neither the store nor another browser can open it.

const (
	receiptName     = "receipt v1"
	receiptLifetime = time.Minute
	claimLifetime   = turnLifetime + 5*time.Second
)

// grantHeaders are those that a login sets.
var grantHeaders = []string{"Set-Cookie", "Secure-Session-Registration"}

// receipt is one form's. It is nil for a browser without the form's cookie, which has no twins.
type receipt struct {
	flow     *Flow
	holder   store.Holder
	sealer   cookie.Sealer
	revision uint64 // of a receipt that is of no more use
}

func (s *step) receipt() (*receipt, error) {
	cookieLines := s.r.Header["Cookie"]
	nonce := s.formCookie.Get(cookieLines)
	if nonce == "" {
		return nil, nil
	}
	form := nonce + " " + strconv.Quote(s.r.URL.RawQuery) + " " + s.r.PostForm.Encode()
	if !s.isCode() { // a password can be checked again if the first response has arrived
		form += fmt.Sprintf(" %x", s.parts.Cookies.Keys(cookieLines))
	}
	sealer, err := cookie.NewSealer([]string{string(s.hash("receipt key " + form))}, receiptName)
	return &receipt{flow: s.Flow, holder: s.holder("receipt " + form), sealer: sealer}, err
}

func (rc *receipt) write(ctx context.Context, c store.ValueChange, granted http.Header, lifetime time.Duration) error {
	text, _ := json.Marshal(granted) // which cannot fail
	c.Holder, c.Name, c.NewVisitor, c.KeepUntil = rc.holder, receiptName, true, time.Now().Add(lifetime)
	c.Data = []byte(strconv.Quote(rc.sealer.Seal(text, nil, c.KeepUntil)))
	return rc.flow.parts.Sessions.WriteValue(ctx, c)
}

// claim returns [store.ErrConflict] if a twin has come first.
func (rc *receipt) claim(ctx context.Context) error {
	if rc == nil {
		return nil
	}
	return rc.write(ctx, store.ValueChange{IfUnchanged: true, Revision: rc.revision}, nil, claimLifetime)
}

// close leaves what was granted for the twins. If that is nothing, they make their own tries.
func (rc *receipt) close(ctx context.Context, granted http.Header) {
	// A failure has been logged, and the claim runs out by itself.
	if rc != nil && granted != nil {
		_ = rc.write(ctx, store.ValueChange{}, granted, receiptLifetime)
	} else if rc != nil {
		_ = rc.flow.parts.Sessions.WriteValue(ctx, store.ValueChange{Holder: rc.holder, Name: receiptName})
	}
}

// await waits for a twin that has claimed the receipt. If that has led to a session which is
// still live, it copies the twin's cookies into h.
func (rc *receipt) await(ctx context.Context, h http.Header) (copied bool, _ error) {
	if rc == nil {
		return false, nil
	}
	for n, began := 0, time.Now(); time.Since(began) < receiptLifetime; n++ {
		values, err := rc.flow.parts.Sessions.Values(ctx, rc.holder, receiptName)
		rc.revision = values[receiptName].Revision
		text, _ := strconv.Unquote(string(values[receiptName].Data))
		opened, ok := rc.sealer.Open(text, nil)
		var granted http.Header
		if !ok || opened.Expired() || json.Unmarshal(opened.Payload, &granted) != nil {
			return false, err
		} else if granted != nil {
			return rc.copyIfLive(ctx, granted, h)
		}
		pause(n)
	}
	return false, errTwins
}

var errTwins = errors.New("other copies of the same form were in the way for a minute")

func (rc *receipt) copyIfLive(ctx context.Context, granted, h http.Header) (copied bool, _ error) {
	keys := rc.flow.parts.Cookies.Keys(cookie.After(nil, granted))
	if len(keys) == 0 {
		return false, nil
	}
	record, err := rc.flow.parts.Sessions.FindLive(ctx, keys[0], time.Now())
	if record == nil {
		return false, err
	}
	for name, lines := range granted {
		h[name] = append(h[name], lines...)
	}
	caching.Forbid(h)
	return true, nil
}

// grantedSince returns the lines of the grantHeaders that are in h and were not in before.
func grantedSince(before, h http.Header) http.Header {
	granted := http.Header{}
	for _, name := range grantHeaders {
		for _, line := range h[name] {
			if !slices.Contains(before[name], line) {
				granted.Add(name, line)
			}
		}
	}
	return granted
}
