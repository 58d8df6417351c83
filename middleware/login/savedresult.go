package login

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

const (
	savedResultName     = "receipt v1"
	savedResultLifetime = time.Minute

	// claimLifetime is how long duplicates wait for a request whose instance may have died.
	claimLifetime = guesses.CheckTime + 5*time.Second
)

// A savedResult is the record in which a request leaves its cookies for its duplicates. It holds an
// encrypted JSON value: null while the request is under way, and then the headers that it was granted.
//
// Both the record's key and its encryption key are derived from the form's fields and from the random
// cookie that was set with the form. So neither the store nor another browser can open it.
type savedResult struct {
	parts  *parts.Parts
	record expiring.Record
	sealer cookie.Sealer

	// staleRevision is the revision of a record that was found to be of no use, and may be replaced.
	staleRevision uint64
}

// savedResultOf returns the place of the result that this request shares with its duplicates.
func (s *step) savedResultOf(formID string) (*savedResult, error) {
	request := formID + " " + strconv.Quote(s.r.URL.RawQuery) + " " + s.r.PostForm.Encode()

	// If the session cookie has changed, the first response has arrived, and a password can simply be
	// checked again. A code cannot, because it has been spent.
	if !s.method.isSecondFactor() {
		request += fmt.Sprintf(" %x", s.parts.Cookies.Keys(s.r.Header["Cookie"]))
	}

	secret := string(s.hash("receipt key " + request))
	sealer, err := cookie.NewSealer([]string{secret}, savedResultName)
	if err != nil {
		return nil, err
	}

	key := expiring.Key(s.hash("receipt " + request))
	return &savedResult{
		parts:  s.parts,
		record: s.parts.Sessions.Expiring(key, savedResultName),
		sealer: sealer,
	}, nil
}

// claim tells duplicates that this request is under way. It returns store.ErrConflict if one of them
// has come first.
func (r *savedResult) claim(ctx context.Context) error {
	return r.record.PutIfUnchanged(ctx, r.staleRevision, r.seal(nil, claimLifetime))
}

// finish replaces the claim with the headers that the request was granted. If granted is nil, it
// removes the claim, and the duplicates make their own tries.
//
// If the store fails, that has been logged, and the claim runs out by itself.
func (r *savedResult) finish(ctx context.Context, granted http.Header) {
	if granted == nil {
		_ = r.record.Delete(ctx)
		return
	}
	_ = r.record.Put(ctx, r.seal(granted, savedResultLifetime))
}

// awaitAndCopy waits for a duplicate that holds the claim, if there is one. If that duplicate has led
// to a session which is still live, awaitAndCopy copies its cookies into h.
func (r *savedResult) awaitAndCopy(ctx context.Context, h http.Header) (copied bool, err error) {
	began := time.Now()
	for attempt := 0; time.Since(began) < savedResultLifetime; attempt++ {
		stored, err := r.record.Get(ctx)
		if err != nil {
			return false, err
		}
		r.staleRevision = stored.Revision

		granted, ok := r.open(stored.Data)
		if !ok {
			return false, nil
		}
		if granted != nil {
			return r.copyIfLive(ctx, granted, h)
		}
		expiring.Pause(attempt)
	}
	return false, errDuplicatesInTheWay
}

// copyIfLive adds the granted headers to h, unless the session in their cookie has ended since.
func (r *savedResult) copyIfLive(ctx context.Context, granted, h http.Header) (copied bool, err error) {
	keys := r.parts.Cookies.Keys(cookie.After(nil, granted))
	if len(keys) == 0 {
		return false, nil
	}

	record, err := r.parts.Sessions.FindLive(ctx, keys[0], time.Now())
	if record == nil {
		return false, err
	}

	for name, lines := range granted {
		h[name] = append(h[name], lines...)
	}
	caching.Forbid(h)
	return true, nil
}

func (r *savedResult) seal(granted http.Header, lifetime time.Duration) expiring.Content {
	// A map of strings always encodes.
	text, _ := json.Marshal(granted)

	expiresAt := time.Now().Add(lifetime)
	sealed := r.sealer.Seal(text, nil, expiresAt)
	return expiring.Content{Data: []byte(strconv.Quote(sealed)), ExpiresAt: expiresAt}
}

// open returns the granted headers in a record's data, or nil for a claim. It reports false if there
// is no record, or only one that has expired or is damaged.
func (r *savedResult) open(data []byte) (granted http.Header, ok bool) {
	sealed, err := strconv.Unquote(string(data))
	if err != nil {
		return nil, false
	}

	opened, ok := r.sealer.Open(sealed, nil)
	if !ok || opened.Expired() {
		return nil, false
	}

	if err := json.Unmarshal(opened.Payload, &granted); err != nil {
		return nil, false
	}
	return granted, true
}
