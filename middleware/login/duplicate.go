package login

import (
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A double click sends a form twice, and the browser reads only the second response. If both requests
// were served, the first would spend the code or replace the token, and the second would then fail.
//
// So the request that arrives first claims a savedResult in the store, and leaves its cookies there.
// The duplicate request waits for those cookies and sends them to the browser. If the form only asks
// for a code, the duplicate waits too, and then finds that the code has been sent.

var errDuplicatesInTheWay = errors.New("other copies of the same form were in the way for a minute")

// completeOnce completes the step, unless a duplicate of the request does so.
func (s *step) completeOnce(w http.ResponseWriter) (parts.Grant, error) {
	// Without the form's cookie, there is no safe way to tell that two requests are duplicates.
	form, ok := s.formCookie.Open(s.r.Header["Cookie"])
	if !ok {
		reservation, err := s.reserve()
		if err != nil {
			return parts.Grant{}, err
		}
		return s.completeForCookie(w, reservation)
	}

	saved, err := s.savedResultOf(form)
	if err != nil {
		return parts.Grant{}, err
	}

	began := time.Now()
	for time.Since(began) < savedResultLifetime {
		reservation, err := s.reserve()
		if err != nil {
			return s.copyDespite(w, saved, err)
		}

		// The claim comes second, so that a guess which the limits refuse writes nothing to the store.
		claimErr := saved.claim(s.r.Context())
		if claimErr == nil {
			return s.completeAndSave(w, reservation, saved)
		}

		// The secret will not be checked now, so it must not take up a try while this request waits.
		if err := reservation.Finish(s.r.Context(), false); err != nil {
			return parts.Grant{}, err
		}
		if !errors.Is(claimErr, store.ErrConflict) {
			return parts.Grant{}, claimErr
		}

		session, err := s.copyResult(w, saved)
		if err != nil {
			return parts.Grant{}, err
		}
		if session != nil {
			return grantOf(session), nil
		}

		// A duplicate held the claim, but has left no session. So this request makes its own try.
	}
	return parts.Grant{}, errDuplicatesInTheWay
}

// copyDespite answers a request that was refused before its try was counted. The obstacle may be a
// duplicate's doing, because a duplicate replaces the token and raises the level. If a duplicate has
// succeeded, its result is the answer. Otherwise the obstacle is.
func (s *step) copyDespite(w http.ResponseWriter, saved *savedResult, obstacle error) (parts.Grant, error) {
	if errors.Is(obstacle, middleware.ErrStoreUnavailable) {
		return parts.Grant{}, obstacle
	}

	// A form that asks for a code has no secret, so looking for its result is no guess.
	if !s.wantsCode && !s.misses.take(saved.formID) {
		return parts.Grant{}, obstacle
	}

	session, err := s.copyResult(w, saved)
	if err != nil {
		return parts.Grant{}, err
	}
	if session == nil {
		return parts.Grant{}, obstacle
	}

	s.misses.giveBack(saved.formID)
	return grantOf(session), nil
}

func grantOf(session *store.Record) parts.Grant {
	return parts.Grant{Session: lifecycle.Copy(session), Pending: lifecycle.IsPending(session)}
}

// copyResult waits for a duplicate that holds the claim, if there is one. If that duplicate has led to
// a session which is still live, copyResult gives the browser its cookies and returns the session.
func (s *step) copyResult(w http.ResponseWriter, saved *savedResult) (*store.Record, error) {
	ctx := s.r.Context()

	granted, err := saved.await(ctx)
	if err != nil {
		return nil, err
	}
	// A rejection is only for a request that was under way beside it. A later one is a new try.
	if rejection := granted[rejectionKey]; len(rejection) == 2 && saved.hasWaited {
		return nil, &failure{kind: rejection[0], text: rejection[1], isUncounted: true}
	}

	keys := s.parts.Cookies.Keys(cookie.After(nil, granted))
	if len(keys) == 0 {
		return nil, nil
	}

	session, err := s.parts.Sessions.FindLive(ctx, keys[0], time.Now())
	if session == nil {
		return nil, err
	}

	// A code is worth something only together with the session that it was entered for.
	if s.method.isSecondFactor() {
		isOwn, err := s.sentCookieOf(session)
		if !isOwn {
			return nil, err
		}
	}

	for name, lines := range granted {
		w.Header()[name] = append(w.Header()[name], lines...)
	}
	caching.Forbid(w.Header())
	return session, nil
}

// sentCookieOf reports whether the request has a cookie of that session, even one whose token has been
// replaced.
func (s *step) sentCookieOf(session *store.Record) (bool, error) {
	keys := s.parts.Cookies.Keys(s.r.Header["Cookie"])

	for _, key := range keys[:min(len(keys), s.parts.Backend.MaxCookies)] {
		id, err := s.parts.Sessions.SessionIDOf(s.r.Context(), key)
		if err != nil {
			return false, err
		}
		if id == session.Session.ID {
			return true, nil
		}
	}
	return false, nil
}

// completeAndSave completes the step, and leaves its outcome for the request's duplicates.
func (s *step) completeAndSave(w http.ResponseWriter, reservation *guesses.Reservation, saved *savedResult) (parts.Grant, error) {
	stopRenewing := saved.keepClaiming(s.r.Context())

	// This is deferred so that a callback's panic does not keep the duplicates waiting.
	var granted http.Header
	defer func() {
		stopRenewing()
		saved.finish(s.r.Context(), granted)
	}()

	before := w.Header().Clone()
	grant, err := s.completeForCookie(w, reservation)

	// A duplicate that made its own try would call Before again, with a CAPTCHA that has been spent.
	if failed, ok := errors.AsType[*failure](err); ok && failed.isRejection() && s.opts.Before != nil {
		granted = http.Header{rejectionKey: {failed.kind, failed.text}}
	}
	if err != nil {
		return parts.Grant{}, err
	}

	granted = grantedSince(before, w.Header())
	return grant, nil
}

// rejectionKey names the kind and the text of a failure, where a saved result would have headers.
// Release 3 finds no session cookie in such a result, and so makes its own try.
const rejectionKey = "Rejection"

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
