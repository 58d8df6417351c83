package draft

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/middleware"
)

// keeper implements parts.FormKeeper. It is a type of its own so that Draft does not export Keep.
type keeper struct {
	*Draft
}

// Keep saves the form's fields in the store, encrypted, and gives the browser the key in a cookie. It
// returns no error, because the refusal is sent in any case. A failure of the store is logged.
func (k keeper) Keep(w http.ResponseWriter, r *http.Request, session uuid.UUID, refusal error) {
	page := k.parts.Site.SentFrom(r)
	if page == "" || !leadsToLoginPage(r, refusal) {
		return
	}

	fields := readFields(r, k.fields)
	if len(fields) == 0 {
		return
	}

	// A gate with SameUser may be further in, where it has not yet seen this form. What one user has
	// typed must not be shown to the next.
	if k.parts.Requests.NamesOtherUser(r) {
		return
	}

	cookieLines := r.Header["Cookie"]
	kind := k.cookieKind(page)
	keyCookie := k.cookie(kind)
	key := k.keyFor(session, kind, fields)
	oldKey := []byte(keyCookie.Get(cookieLines))

	evictedKinds, err := listOf(k.parts.Sessions, session).add(r.Context(), kind, fields, key, oldKey)
	if err != nil {
		return
	}

	for _, evicted := range evictedKinds {
		k.cookie(evicted).Remove(w.Header(), cookieLines)
	}
	keyCookie.Set(w.Header(), string(key), lifetime)
}

// leadsToLoginPage reports whether a refusal will take the user to the login page and then back.
func leadsToLoginPage(r *http.Request, err error) bool {
	refusal, ok := errors.AsType[*middleware.Refusal](err)
	if !ok || refusal.RedirectURL == "" {
		return false
	}
	return refusal.Browser || browser.IsHTMX(r.Header)
}

// keyFor derives a draft's encryption key from its fields. Both requests of a double click therefore
// make the same draft, and nobody can put other fields behind a cookie that a browser already holds.
func (k keeper) keyFor(session uuid.UUID, kind string, fields url.Values) []byte {
	text := fmt.Sprintf("sessiongate draft v1 %s %s %s", session, kind, fields.Encode())
	return k.parts.Cookies.Signatures(text)[0]
}
