package login

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A double click sends a form twice, and the browser reads only the second response. If both requests
// were served, the first would spend the code or replace the token, and the second would then fail.
//
// So the request that arrives first claims a savedResult in the store, and leaves its cookies there.
// The duplicate request waits for those cookies and sends them to the browser.

var errDuplicatesInTheWay = errors.New("other copies of the same form were in the way for a minute")

// completeOnce completes the step, unless a duplicate of the request does so.
func (s *step) completeOnce(w http.ResponseWriter) error {
	// Without the form's cookie, there is no safe way to tell that two requests are duplicates.
	formID := s.formCookie.Get(s.r.Header["Cookie"])
	if formID == "" {
		reservation, err := s.reserve()
		if err != nil {
			return err
		}
		return s.completeForCookie(w, reservation)
	}

	saved, err := s.savedResultOf(formID)
	if err != nil {
		return err
	}

	began := time.Now()
	for time.Since(began) < savedResultLifetime {
		reservation, obstacle := s.reserveAndClaim(saved)
		if obstacle == nil {
			return s.completeAndSave(w, reservation, saved)
		}
		if errors.Is(obstacle, middleware.ErrStoreUnavailable) {
			return obstacle
		}

		// Any obstacle may be a duplicate's doing, because a duplicate spends the code, replaces the
		// token and takes up a try. If a duplicate has succeeded, its result is the answer.
		copied, err := saved.awaitAndCopy(s.r.Context(), w.Header())
		if copied || err != nil {
			return err
		}
		if !errors.Is(obstacle, store.ErrConflict) {
			return obstacle
		}

		// A duplicate held the claim, but has left no session. So this request makes its own try.
	}
	return errDuplicatesInTheWay
}

// reserveAndClaim reserves a try, and then claims the saved result. It goes in that order so that a
// guess which the limits refuse writes nothing to the store.
func (s *step) reserveAndClaim(saved *savedResult) (*guesses.Reservation, error) {
	ctx := s.r.Context()

	reservation, err := s.reserve()
	if err != nil {
		return nil, err
	}

	if err := saved.claim(ctx); err != nil {
		return nil, errors.Join(err, reservation.Finish(ctx, false))
	}
	return reservation, nil
}

// completeAndSave completes the step, and leaves its outcome for the request's duplicates.
func (s *step) completeAndSave(w http.ResponseWriter, reservation *guesses.Reservation, saved *savedResult) error {
	// This is deferred so that a callback's panic does not keep the duplicates waiting.
	var granted http.Header
	defer func() {
		saved.finish(s.r.Context(), granted)
	}()

	before := w.Header().Clone()
	if err := s.completeForCookie(w, reservation); err != nil {
		return err
	}

	granted = grantedSince(before, w.Header())
	return nil
}

// grantHeaders are the headers that a login sets.
var grantHeaders = []string{"Set-Cookie", "Secure-Session-Registration"}

// grantedSince returns the lines of the grantHeaders that are in after and were not in before.
func grantedSince(before, after http.Header) http.Header {
	granted := http.Header{}
	for _, name := range grantHeaders {
		for _, line := range after[name] {
			if !slices.Contains(before[name], line) {
				granted.Add(name, line)
			}
		}
	}
	return granted
}
