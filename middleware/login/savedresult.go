package login

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

const (
	savedResultName     = "receipt v1"
	savedResultLifetime = time.Minute

	// claimLifetime is how long a claim is stored. Release 3 waits for it all that time.
	claimLifetime = guesses.CheckTime + 5*time.Second

	// A request renews its claim while it is under way. A claim that is not renewed has been left
	// behind, by an instance that has died or that could not reach the store.
	renewClaimEvery     = 500 * time.Millisecond
	claimAbandonedAfter = 2 * time.Second
)

// A savedResult is the record in which a request leaves its cookies for its duplicates. It holds an
// encrypted JSON value: null while the request is under way, and then the headers that it was granted.
//
// Both the record's key and its encryption key are derived from the form's fields and from the random
// cookie that was set with the form. So neither the store nor another browser can open it.
type savedResult struct {
	formID string
	record expiring.Record
	sealer cookie.Sealer

	// staleRevision is the revision of a record that was found to be of no use, and may be replaced.
	staleRevision uint64

	// hasWaited says that a duplicate's claim has been seen, so the two requests have overlapped.
	hasWaited bool
}

// savedResultOf returns the place of the result that this request shares with its duplicates.
func (s *step) savedResultOf(form cookie.Opened) (*savedResult, error) {
	formID := string(form.Payload)
	request := formID + " " + strconv.Quote(s.r.URL.RawQuery) + " " + s.r.PostForm.Encode()

	// If the session cookie has changed, the first response has arrived, and a password can simply be
	// checked again. A code cannot, because it has been spent. Nor can a CAPTCHA that Before has spent.
	if !s.method.isSpent() && s.opts.Before == nil {
		request += fmt.Sprintf(" %x", s.parts.Cookies.Keys(s.r.Header["Cookie"]))
	}

	// While secrets are being rotated, two instances may each have a different one first. But both have
	// the one that sealed the form's cookie.
	secret := string(s.hashes("receipt key " + request)[form.SecretIndex])
	sealer, err := cookie.NewSealer([]string{secret}, savedResultName)
	if err != nil {
		return nil, err
	}

	key := expiring.Key(s.hashes("receipt " + request)[form.SecretIndex])
	return &savedResult{
		formID: formID,
		record: s.parts.Sessions.Expiring(key, savedResultName),
		sealer: sealer,
	}, nil
}

// claim tells duplicates that this request is under way. It returns store.ErrConflict if one of them
// has come first.
func (r *savedResult) claim(ctx context.Context) error {
	return r.record.PutIfUnchanged(ctx, r.staleRevision, r.seal(nil, claimLifetime))
}

// keepClaiming renews the claim until stop is called. Once stop has returned, no renewal is under way.
func (r *savedResult) keepClaiming(ctx context.Context) (stop func()) {
	stopping := make(chan struct{})
	var renewer sync.WaitGroup

	renewer.Go(func() {
		for {
			select {
			case <-stopping:
				return
			case <-time.After(renewClaimEvery):
				r.renewClaim(ctx)
			}
		}
	})

	return func() {
		close(stopping)
		renewer.Wait()
	}
}

// renewClaim writes the claim again, unless a duplicate that took it for abandoned has left a result.
// If the store fails, that has been logged, and at worst a duplicate makes a try of its own.
func (r *savedResult) renewClaim(ctx context.Context) {
	_ = r.record.Update(ctx, func(data []byte) (expiring.Content, bool) {
		granted, _ := r.open(data)
		return r.seal(nil, claimLifetime), granted == nil
	})
}

// finish replaces the claim with the headers that the request was granted. If granted is nil, it
// removes the claim, and the duplicates make their own tries.
//
// If the store fails, that has been logged, and duplicates soon see that the claim is abandoned.
func (r *savedResult) finish(ctx context.Context, granted http.Header) {
	if granted == nil {
		_ = r.record.Delete(ctx)
		return
	}
	_ = r.record.Put(ctx, r.seal(granted, savedResultLifetime))
}

// await waits for a duplicate that holds the claim, and returns the headers that it was granted. It
// returns nil if there is no such duplicate, or if it has failed.
func (r *savedResult) await(ctx context.Context) (granted http.Header, err error) {
	began := time.Now()
	lastChange := began

	for attempt := 0; time.Since(began) < savedResultLifetime; attempt++ {
		stored, err := r.record.Get(ctx)
		if err != nil {
			return nil, err
		}
		if stored.Revision != r.staleRevision {
			r.staleRevision = stored.Revision
			lastChange = time.Now()
		}

		granted, ok := r.open(stored.Data)
		isClaim := ok && granted == nil
		if !isClaim || time.Since(lastChange) >= claimAbandonedAfter {
			return granted, nil
		}

		r.hasWaited = true
		time.Sleep(expiring.Pause(attempt))
	}
	return nil, errDuplicatesInTheWay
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
