package login

import (
	"context"
	"errors"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// Unlock forgets the wrong tries at one account, so that its user can try again at once. Call it after
// a password has been reset, or when your support staff have made sure who is asking.
//
// The identifier clears the wrong passwords and the requests for a code that came with that name. The
// identityID clears those at the user's own sudo prompts, the wrong second factors, and a lock on the
// authenticator. Either may be empty, but not both. The count of [Options.WrongPerAddress] is never
// cleared.
func (f *Flow) Unlock(ctx context.Context, identifier, identityID string) error {
	identifier = tidyIdentifier(identifier)
	if identifier == "" && identityID == "" {
		return errors.New("login: Unlock needs an identifier or an identity's id")
	}

	if identifier != "" {
		if err := f.limiter.ClearIdentifier(ctx, identifier); err != nil {
			return err
		}
	}
	if identityID != "" {
		return f.limiter.ClearIdentity(ctx, identityID)
	}
	return nil
}

// MarkKnown treats the request's browser as one that has entered the right password for identifier, so
// that a stranger's guesses cannot lock it out. Call it after a registration or a reset, and after any
// RevokeAll, which would end the mark. The identifier must be spelt as the user will type it.
//
// It sets a cookie, so call it before writing the response. If the store is unavailable, it returns a
// [*middleware.Refusal].
func (f *Flow) MarkKnown(w http.ResponseWriter, r *http.Request, identifier, identityID string) error {
	identifier = tidyIdentifier(identifier)
	if identifier == "" || identityID == "" {
		return errors.New("login: MarkKnown needs an identifier and an identity's id")
	}

	note, err := f.parts.Sessions.LastRevokeAll(r.Context(), store.OwnerOf(identityID))
	if err != nil {
		return f.parts.Requests.Refuse(r, err)
	}

	// An earlier call in this request may have marked the browser for another of the user's names.
	browser := f.limiter.BrowserOf(cookie.After(r.Header["Cookie"], w.Header()))
	f.limiter.Remember(w.Header(), browser, guesses.Password(identifier), identityID, note.Generation)
	return nil
}
